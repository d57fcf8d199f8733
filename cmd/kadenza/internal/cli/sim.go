package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/memory"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/sim"
)

// keyFlags are the flags that stand for --set of one key.
var keyFlags = map[string]bool{"nodes": true, "seed": true, "duration": true, "lookups": true, "no-upkeep": true, "paths": true, "min-recall": true}

// simulation is the sim command.
type simulation struct {
	outputs
	set, vary              []string
	seeds, journal, memory string
	journalNode            int
	printRuns              bool
	run                    uint64
}

func (a *app) simCommand() *cobra.Command {
	s := &simulation{outputs: outputs{app: a}}
	var names []string
	for _, builtIn := range sim.Scenarios() {
		names = append(names, builtIn.Name)
	}
	cmd := &cobra.Command{
		Use: "sim [SCENARIO]", Short: "Simulate a swarm in virtual time",
		Long: "Run the production core by the thousand in virtual time. The same seed gives the same run.\n" +
			"SCENARIO is a YAML or JSON file, or one of: " + strings.Join(names, ", ") + ". The default is amino.\n" +
			"A flag that is not given keeps the scenario's value.",
		Example: "  kadenza sim churn --report churn.html\n  kadenza sim ideal --nodes 100k --no-upkeep --json\n" +
			"  kadenza sim churn --vary alpha=3,10 --seeds 1..10 --report r.html --csv r.csv\n" +
			"  kadenza sim --vary loss=0,5% --seeds 1..50 --print-runs | parallel | kadenza merge",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(names, cobra.ShellCompDirectiveDefault),
		RunE:              s.start,
	}
	flags := cmd.Flags()
	flags.Int("nodes", 0, "the number of servers")
	flags.Uint64("seed", 1, "the seed")
	flags.Duration("duration", 0, "the virtual time to run for")
	flags.Int("lookups", 0, "the number of lookups, spread over the duration")
	flags.Bool("no-upkeep", false, "do not refresh or probe converged tables, which lets millions of nodes fit")
	flags.Int("paths", 0, "the number of disjoint paths of each lookup")
	flags.Float64("min-recall", 0, "fail a run whose recall is below this")
	flags.StringArrayVar(&s.set, "set", nil, "change any key of the scenario or the configuration, as `KEY=VALUE`; may be repeated")
	flags.StringArrayVar(&s.vary, "vary", nil, "compare the values of `KEY=A,B,C`; if repeated, every combination is run")
	flags.StringVar(&s.seeds, "seeds", "", "run each seed of the range `A..B`, on all cores; without --vary, --json prints a line for each")
	flags.BoolVar(&s.printRuns, "print-runs", false, "run nothing, and print a command for each run; merge takes their output")
	flags.Uint64Var(&s.run, "run", 0, "make only run `N` of the experiment, from 1, and print it for merge")
	flags.StringVar(&s.memory, "memory", "", "take no more than `SIZE`, such as 16GiB (default what the machine or container has)")
	flags.StringVar(&s.journal, "journal", "", "write one node's journal to `FILE`, for replay")
	flags.IntVar(&s.journalNode, "journal-node", 0, "the number of that node; 0 makes the first call of each kind")
	s.addFlags(cmd)
	addTimeout(cmd, 0)
	return cmd
}

func (s *simulation) start(cmd *cobra.Command, args []string) error {
	if err := s.checkFlags(cmd.Flags()); err != nil {
		return usageError{err}
	}
	e, err := s.plan(cmd.Flags(), append(args, sim.Scenarios()[0].Name)[0])
	if err != nil {
		return usageError{err}
	}
	if s.printRuns {
		for run := uint64(1); run <= e.Runs() && cmd.Context().Err() == nil; run++ {
			s.printf("%s", e.CommandFor(run))
		}
		return cmd.Context().Err()
	}
	if cmd.Flags().Changed("run") && (s.run < 1 || s.run > e.Runs()) {
		return usagef("--run is %d: want 1 to %d", s.run, e.Runs())
	}
	if err := s.check(); err != nil {
		return err
	}
	need, limit, err := s.memoryFor(e)
	if err != nil {
		return usageError{err}
	}
	cores := runtime.GOMAXPROCS(0)
	atOnce := min(uint64(cores), e.Runs(), memory.Room(limit)/need)
	if s.run != 0 {
		atOnce = 1
	}
	ctx, release := memory.Keep(cmd.Context(), need*atOnce, limit)
	defer release()
	switch {
	case s.run != 0:
		err = s.runPart(ctx, e)
	case s.seeds == "" && len(s.vary) == 0:
		err = s.runOne(ctx, e, cores)
	default:
		err = s.summarize(ctx, e, e.PlayAll(ctx, int(atOnce), cores), len(s.vary) == 0)
	}
	if ctx.Err() != nil && cmd.Context().Err() == nil {
		return context.Cause(ctx)
	}
	return err
}

func (s *simulation) checkFlags(flags *pflag.FlagSet) error {
	many, inParts := s.seeds != "" || len(s.vary) > 0, s.printRuns || flags.Changed("run")
	switch {
	case flags.Changed("journal-node") && s.journal == "":
		return errors.New("--journal-node needs --journal")
	case s.seeds != "" && flags.Changed("seed"):
		return errors.New("--seeds runs many seeds: --seed is for one")
	case s.journal != "" && (many || inParts):
		return errors.New("--journal is for one run: use --seed and --set")
	case s.printRuns && (flags.Changed("run") || s.json):
		return errors.New("--print-runs prints only commands: leave out --run and --json")
	case inParts && (s.report != "" || s.csv != ""):
		return errors.New("the page and the CSV need all runs: pass --report and --csv to `kadenza merge`")
	default:
		return nil
	}
}

// plan applies the flags to a scenario.
func (s *simulation) plan(flags *pflag.FlagSet, name string) (*experiment.Experiment, error) {
	scenario, builtIn, err := loadScenario(name)
	if err != nil {
		return nil, err
	}
	p := experiment.Plan{Version: node.Version(), Command: "kadenza sim " + shellWord(name), Stretch: builtIn}
	var settings []string
	flags.Visit(func(f *pflag.Flag) {
		if keyFlags[f.Name] {
			settings = append(settings, f.Name+"="+f.Value.String())
		}
		if keyFlags[f.Name] && f.Name != "seed" {
			p.Command += fmt.Sprintf(" --%s=%s", f.Name, f.Value)
		}
	})
	for _, setting := range s.set {
		p.Command += " --set " + shellWord(setting)
	}
	timedFor := scenario.Duration
	for _, setting := range append(settings, s.set...) {
		key, value, ok := strings.Cut(setting, "=")
		if !ok {
			return nil, fmt.Errorf("--set %.80q: want KEY=VALUE, such as alpha=3", setting)
		}
		key, err = input.Set(&scenario, key, value)
		if err != nil {
			return nil, fmt.Errorf("--set: %w", err)
		} else if key == "seed" && s.seeds != "" {
			return nil, errors.New("--seeds runs many seeds: --set seed is for one")
		}
		p.Stretch = p.Stretch && !experiment.TimesFaults(key)
	}
	if p.Stretch {
		experiment.Stretch(&scenario, timedFor)
	}
	if err := scenario.Validate(); err != nil && len(s.vary) == 0 {
		return nil, input.Explain(err)
	}
	p.Settings = input.Encode(scenario)
	if err := s.addAxes(&p, scenario.Seed); err != nil {
		return nil, err
	}
	e, err := experiment.New(p)
	if err == nil && s.run == 0 {
		s.noteIdleSettings(e)
	}
	return e, err
}

// addAxes adds --vary and the seeds.
func (s *simulation) addAxes(p *experiment.Plan, seed uint64) error {
	p.Base = p.Command
	for _, text := range s.vary {
		axis, err := experiment.ParseAxis(text)
		if err != nil {
			return fmt.Errorf("--vary %w", err)
		}
		p.Vary, p.Command = append(p.Vary, axis), p.Command+" --vary "+shellWord(text)
	}
	if s.seeds == "" {
		p.FirstSeed, p.LastSeed, p.Command = seed, seed, fmt.Sprintf("%s --seed=%d", p.Command, seed)
		return nil
	}
	from, to, _ := strings.Cut(s.seeds, "..")
	first, firstErr := input.Whole(from)
	last, lastErr := input.Whole(to)
	if firstErr != nil || lastErr != nil || !first.IsUint64() || !last.IsInt64() || last.Cmp(first) < 0 {
		return fmt.Errorf("--seeds is %.40q: want a range such as 1..100, which includes both ends", s.seeds)
	}
	p.FirstSeed, p.LastSeed, p.Command = first.Uint64(), last.Uint64(), fmt.Sprintf("%s --seeds=%d..%d", p.Command, first, last)
	return nil
}

func (s *simulation) noteIdleSettings(e *experiment.Experiment) {
	said := map[string]bool{}
	for _, v := range e.Variants {
		for _, note := range experiment.IdleSettings(&v.Scenario) {
			if !said[note] {
				s.notef("%s", note)
			}
			said[note] = true
		}
	}
}

// memoryFor returns what the largest run needs, and refuses one that would not fit.
func (s *simulation) memoryFor(e *experiment.Experiment) (need, limit uint64, err error) {
	limit = memory.Limit()
	if s.memory != "" {
		asked, err := humanize.ParseBytes(s.memory)
		if err != nil {
			return 0, 0, fmt.Errorf("--memory is %.40q: want a size such as 16GiB", s.memory)
		}
		limit = min(limit, asked)
	}
	for i, v := range e.Variants {
		if only, _ := e.Locate(max(s.run, 1)); s.run != 0 && i != only {
			continue
		}
		need = max(need, experiment.Memory(&v.Scenario))
		if need > memory.Room(limit) {
			advice := map[bool]string{false: ", or pass --no-upkeep"}[v.Scenario.NoUpkeep]
			return 0, 0, fmt.Errorf("%s needs about %s of memory, and may take %s: use fewer nodes, calls or keys%s",
				v.Name, humanize.IBytes(need/3*4), humanize.IBytes(limit), advice)
		}
	}
	return need, limit, nil
}

func loadScenario(name string) (scenario sim.Scenario, builtIn bool, _ error) {
	scenario, builtInErr := input.BuiltIn(name)
	if builtInErr == nil {
		return scenario, true, nil
	}
	file, err := os.Open(name)
	if errors.Is(err, os.ErrNotExist) {
		return scenario, false, fmt.Errorf("%w; nor is there a file of that name", builtInErr)
	} else if err != nil {
		return scenario, false, err
	}
	defer func() { _ = file.Close() }()
	scenario, err = input.Scenario(name, file)
	return scenario, false, err
}

// runPart uses one core, since a job runner fills the others.
func (s *simulation) runPart(ctx context.Context, e *experiment.Experiment) error {
	o := e.Play(ctx, s.run, 1)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	s.printed = true
	err := e.WritePart(s.stdout, o)
	if o.Failure != "" {
		err = errors.Join(err, fmt.Errorf("%s: %s", e.Describe(s.run), o.Failure))
	}
	return err
}
