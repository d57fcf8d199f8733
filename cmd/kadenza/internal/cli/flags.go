package cli

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

// typedFlag is a number or a duration as people type them. pflag would read 050 as octal, and refuse 15k and 1d.
type typedFlag struct {
	pflag.Value
	// zeroIsOff lets "off" and "none" stand for 0.
	zeroIsOff bool
}

func (f typedFlag) Set(text string) error {
	if f.zeroIsOff && (strings.EqualFold(text, "off") || strings.EqualFold(text, "none")) {
		text = "0"
	}
	if f.Type() == "duration" {
		d, err := input.Duration(text)
		if err != nil {
			return err
		}
		return f.Value.Set(d.String())
	}
	if f.Type() == "float64" {
		if number, isPercent := strings.CutSuffix(text, "%"); isPercent {
			text = strings.TrimSpace(number) + "e-2"
		}
		return f.Value.Set(text)
	}
	n, err := input.Whole(text)
	switch {
	case strings.HasPrefix(text, "0x"):
		return f.Value.Set(text)
	case err != nil:
		return err
	default:
		return f.Value.Set(n.String())
	}
}

func readNumbersAsTyped(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if kind := f.Value.Type(); kind == "duration" || kind == "float64" || strings.Contains(kind, "int") {
			f.Value = typedFlag{f.Value, strings.Contains(f.Usage, "; 0 is ")}
		}
		if f.DefValue == "0s" {
			f.DefValue = "0" // which help leaves out
		}
	})
}
