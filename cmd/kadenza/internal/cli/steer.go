package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/keylist"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

const listForms = "Each argument is a CID, service:NAME, or a file that lists CIDs. With none, or -, the list is standard input.\n" +
	"It may be what `ipfs add`, `ipfs pin ls` or a spreadsheet wrote. If any line is bad, nothing changes."

// dataFlag finds a running node.
type dataFlag string

func (f *dataFlag) add(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(f), "data", "", "the running node's data `DIR` (default ~/.kadenza)")
}

// argument is the flag as the user would type it again.
func (f *dataFlag) argument() string {
	if *f == "" {
		return ""
	}
	return " --data " + shellWord(string(*f))
}

func (f *dataFlag) connect(ctx context.Context) (*control.Client, error) {
	client, err := control.Connect(ctx, cmp.Or(string(*f), defaultData()))
	if errors.Is(err, control.ErrNoNode) {
		return nil, fmt.Errorf("%w: start one with `kadenza serve%s`, or name another folder with --data", err, f.argument())
	}
	return client, err
}

func (a *app) provideCommand() *cobra.Command {
	var data dataFlag
	var replace bool
	cmd := &cobra.Command{
		Use: "provide [CID | FILE]...", Short: "Have the running node announce content from now on",
		Long:    "Have the running node announce content from now on, across restarts. It returns once the keys are on disk.\n" + listForms,
		Example: "  kadenza provide " + exampleCID + "\n  ipfs pin ls | kadenza provide --replace",
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.steer(cmd.Context(), data, map[bool]control.Verb{false: control.Provide, true: control.Replace}[replace], args)
		},
	}
	cmd.Flags().BoolVar(&replace, "replace", false, "also stop announcing all content that is not listed")
	a.addSteering(cmd, &data)
	return cmd
}

func (a *app) unprovideCommand() *cobra.Command {
	var data dataFlag
	cmd := &cobra.Command{
		Use: "unprovide [CID | /ipns/NAME | FILE]...", Short: "Have the running node withdraw content, or stop keeping a name",
		Long: "Have the running node stop announcing content, and take its records off the servers. It says so if they have not\n" +
			"confirmed that, and the node then goes on trying. A name is no longer kept, and servers forget it within 48 hours.\n" + listForms,
		Example: "  kadenza unprovide " + exampleCID + "\n  kadenza keys | kadenza unprovide",
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.steer(cmd.Context(), data, control.Unprovide, args)
		},
	}
	a.addSteering(cmd, &data)
	return cmd
}

func (a *app) addSteering(cmd *cobra.Command, data *dataFlag) {
	data.add(cmd)
	a.addJSON(cmd)
	addTimeout(cmd, 0)
}

func (a *app) steer(ctx context.Context, data dataFlag, verb control.Verb, sources []string) error {
	sources, ok := orStandardInput(sources)
	if !ok {
		return usagef("want CIDs or files as arguments, or a list on standard input")
	}
	client, err := data.connect(ctx)
	if err != nil {
		return err
	}
	list := &keylist.List{TakesNames: verb == control.Unprovide, Progress: func(keys int) {
		if keys%progressStep == 0 {
			a.notef("Read %d keys.", keys)
		}
	}}
	if err := readLists(ctx, list, sources...); err != nil {
		return err
	}
	if list.Len() == 0 && verb == control.Replace {
		return usagef("the list is empty, so --replace would drop every key: for that, run `kadenza keys%s | kadenza unprovide%[1]s`", data.argument())
	}
	for _, note := range list.Notes() {
		a.notef("%s", input.Printable(note, false))
	}
	change, err := client.Apply(ctx, verb, withProgress(list, func(done, all int) { a.notef("Handed over %d of %d keys.", done, all) }))
	for i := 0; i < len(list.Names) && err == nil; i++ {
		var one control.Change
		one, err = client.DropName(ctx, ipns.NameFromPeer(list.Names[i]))
		change.Dropped, change.Kept, change.PendingReason = change.Dropped+one.Dropped, one.Kept, one.PendingReason
	}
	if err != nil {
		return fmt.Errorf("the node may have taken only part of the list: %w", err)
	}
	listed := list.Len() + len(list.Names)
	a.printChange(verb, listed, change)
	return a.printJSON(struct {
		Listed int `json:"listed"`
		control.Change
		Notes []string `json:"notes,omitempty"`
	}{listed, change, list.Notes()})
}

func (a *app) printChange(verb control.Verb, listed int, change control.Change) {
	var did string
	switch verb {
	case control.Provide:
		did = fmt.Sprintf("Added %d of the %s listed", change.Added, words.Count(listed, "key"))
	case control.Unprovide:
		did = fmt.Sprintf("Dropped %d of the %s listed", change.Dropped, words.Count(listed, "key"))
	case control.Replace:
		did = fmt.Sprintf("Added %s and dropped %d", words.Count(change.Added, "key"), change.Dropped)
	}
	a.printf("%s. The node keeps %d.", did, change.Kept)
	if verb != control.Unprovide {
		a.notePending(change.PendingReason)
	}
	if change.NotWithdrawn != "" {
		a.notef("Servers may still list it: %s.", input.Printable(change.NotWithdrawn, false))
	}
}

func (a *app) notePending(reason string) {
	if reason != "" {
		a.notef("Keys are pending, because %s.", input.Printable(reason, false))
	}
}

func (a *app) keysCommand() *cobra.Command {
	var data dataFlag
	cmd := &cobra.Command{
		Use: "keys", Short: "List the content and the names that the running node keeps announcing",
		Long: "List the content and the names that the running node keeps announcing. The DHT knows content by\n" +
			"its hash alone, so each is shown as a raw CID (bafk…), which stands for every CID with that hash.",
		Example: "  kadenza keys --data node2", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := data.connect(cmd.Context())
			if err != nil {
				return err
			}
			return a.listKeys(cmd.Context(), client)
		},
	}
	a.addSteering(cmd, &data)
	return cmd
}

// listKeys writes each key as it comes, since there may be millions.
func (a *app) listKeys(ctx context.Context, client *control.Client) (err error) {
	out, count := bufio.NewWriter(a.stdout), 0
	const columns = "%-68s  %-20s  %7v  %s\n"
	for key, keyErr := range client.Keys(ctx) {
		err = keyErr
		if err != nil {
			break
		}
		switch {
		case a.json:
			text, _ := json.Marshal(key) // it has no field that could fail
			_, _ = fmt.Fprintf(out, "%s%s", map[bool]string{true: `{"keys":[`, false: ","}[count == 0], text)
		case count == 0:
			_, _ = fmt.Fprintf(out, columns, "KEY", "LAST PUBLISHED", "HOLDERS", "STATE")
			fallthrough
		default:
			_, _ = fmt.Fprintf(out, columns, key.Key, timeOrNever(key.Last), key.Holders, stateOf(key))
		}
		count++
	}
	status, statusErr := client.Status(ctx)
	err = cmp.Or(err, statusErr)
	if a.json {
		a.printed = true
		_, _ = out.WriteString(endOfKeys(count, status.PendingReason, err))
	}
	err = cmp.Or(err, out.Flush())
	if err == nil && count == 0 && !a.json {
		a.notef("The node keeps no keys. `kadenza provide` adds some.")
	}
	a.notePending(status.PendingReason)
	return err
}

func endOfKeys(count int, pendingReason string, err error) string {
	rest := struct {
		Count         int    `json:"count"`
		PendingReason string `json:"pending_reason,omitempty"`
		Error         string `json:"error,omitempty"`
	}{Count: count, PendingReason: pendingReason}
	if err != nil {
		rest.Error = err.Error()
	}
	text, _ := json.Marshal(rest)
	return map[bool]string{true: `{"keys":[`}[count == 0] + "]," + string(text[1:]) + "\n"
}

func timeOrNever(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.UTC().Format(time.RFC3339)
}

func stateOf(key control.Key) string {
	state := "published"
	if key.Pending {
		state = "pending"
	} else if key.Lacking > 0 {
		state += fmt.Sprintf(", but missing on %s", words.Count(key.Lacking, "server"))
	}
	if !key.Until.IsZero() {
		state += "; signed until " + timeOrNever(key.Until)
	}
	return state
}
