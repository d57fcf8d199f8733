// Package cli is the command line: one file for each command or group of them.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/demo"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
)

// The exit codes besides 0.
const (
	exitFailed   = 1
	exitUsage    = 2
	exitNotFound = 3
)

// usageError marks a mistake in what the user gave us.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// app is what all commands share.
type app struct {
	stdout, stderr io.Writer
	json           bool
	config         configuration
	// errorLog, if set, takes the error that ends the command.
	errorLog *slog.Logger
	// started says that the flags and arguments were accepted, and printed that a
	// JSON object has been written.
	started, printed bool
}

// Run carries out a command line, and returns the exit code.
func Run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	a := &app{stdout: stdout, stderr: stderr}
	root := &cobra.Command{
		Use: "kadenza", Short: "Run, query and simulate the libp2p Kademlia DHT", Version: node.Version(),
		Long: "Run, query and simulate the libp2p Kademlia DHT.\n\n" +
			"Exit codes: 0 success, 1 failed, 2 bad usage or input, 3 not found.",
		SilenceErrors: true, SilenceUsage: true,
		PersistentPreRun: func(*cobra.Command, []string) { a.started = true },
	}
	serve := a.serveCommand()
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Run a node:", []*cobra.Command{a.demoCommand(), serve, a.statusCommand(), a.backupCommand(), a.keygenCommand()}},
		{"Steer a running node:", []*cobra.Command{a.provideCommand(), a.unprovideCommand(), a.keysCommand()}},
		{"Query a swarm:", []*cobra.Command{a.closestCommand(), a.findPeerCommand(), a.findProvidersCommand(), a.getCommand(), a.putCommand(), a.watchCommand(), a.crawlCommand()}},
		{"Study the protocol:", []*cobra.Command{a.simCommand(), a.mergeCommand(), a.replayCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			readNumbersAsTyped(cmd)
			a.configurable(cmd, serve.Flags())
			root.AddCommand(cmd)
		}
	}
	root.AddCommand(a.versionCommand())
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	refuseUnknownWords(root)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	return a.fail(cmd, err)
}

// refuseUnknownWords mends cobra's own commands, which print their help and succeed whatever follows them.
func refuseUnknownWords(root *cobra.Command) {
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	completion, _, _ := root.Find([]string{"completion"})
	completion.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	completion.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return fmt.Errorf("%.40q is no shell: want bash, zsh, fish or powershell", args[0])
		}
		return nil
	}
	help, _, _ := root.Find([]string{"help"})
	help.Args = func(_ *cobra.Command, args []string) error {
		_, _, err := root.Find(args)
		return err
	}
}

func (a *app) fail(cmd *cobra.Command, err error) int {
	if a.errorLog != nil {
		a.errorLog.Error(err.Error())
	} else {
		a.notef("kadenza: %s", input.Printable(err.Error(), true))
	}
	if a.json && !a.printed {
		_ = a.printJSON(struct {
			Error string `json:"error"`
		}{err.Error()})
	}
	switch {
	case !a.started:
		a.notef("See `%s --help`.", cmd.CommandPath())
		return exitUsage
	case errors.As(err, &usageError{}):
		return exitUsage
	case errors.Is(err, routing.ErrNotFound):
		return exitNotFound
	default:
		return exitFailed
	}
}

// printf writes a line of the result, unless that is to be JSON.
func (a *app) printf(format string, args ...any) {
	if !a.json {
		_, _ = fmt.Fprintf(a.stdout, format+"\n", args...)
	}
}

// notef writes a line that is not part of the result.
func (a *app) notef(format string, args ...any) { _, _ = fmt.Fprintf(a.stderr, format+"\n", args...) }

// printJSON writes the result as one line, if that is how it is wanted.
func (a *app) printJSON(result any) error {
	if !a.json {
		return nil
	}
	a.printed = true
	return json.NewEncoder(a.stdout).Encode(result)
}

func (a *app) addJSON(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.json, "json", false, "print the result as one JSON object")
}

// addTimeout gives a command a --timeout that bounds its context.
func addTimeout(cmd *cobra.Command, byDefault time.Duration) {
	timeout, run := cmd.Flags().Duration("timeout", byDefault, "give up after this long (0 is never)"), cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *timeout < 0 {
			return usagef("--timeout is %v: want 0 or more", *timeout)
		} else if *timeout > 0 {
			ctx, cancel := context.WithTimeout(cmd.Context(), *timeout)
			defer cancel()
			cmd.SetContext(ctx)
		}
		err := run(cmd, args)
		if errors.Is(err, context.DeadlineExceeded) && cmd.Context().Err() != nil {
			return fmt.Errorf("gave up after --timeout %v%s", *timeout, strings.TrimSuffix(": "+err.Error(), ": "+context.DeadlineExceeded.Error()))
		}
		return err
	}
}

// oneArgument is cobra.ExactArgs(1) that says what the argument is.
func oneArgument(what string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("got %d arguments: want one, %s", len(args), what)
		}
		return nil
	}
}

// defaultData is the data folder of a user who names none.
func defaultData() string {
	home, _ := os.UserHomeDir() // without one it lies in the working directory
	return filepath.Join(home, ".kadenza")
}

func (a *app) versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  kadenza version --json", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			a.printf("kadenza %s, built with %s for %s/%s", node.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return a.printJSON(map[string]string{"version": node.Version(), "go": runtime.Version(), "os": runtime.GOOS, "arch": runtime.GOARCH})
		},
	}
	a.addJSON(cmd)
	addTimeout(cmd, 0)
	return cmd
}

func (a *app) demoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "demo", Short: "Publish, find and watch a record and content in a swarm on loopback", Example: "  kadenza demo", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), a.stdout) },
	}
	addTimeout(cmd, 2*time.Minute)
	return cmd
}
