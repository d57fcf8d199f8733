package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/keylist"
)

// startList is the --provide or --unprovide of serve.
type startList struct {
	sources []string
	// keys is nil until the sources have been read.
	keys *keylist.List
}

// String has the sources as the user would type them.
func (l *startList) String() string {
	words := make([]string, len(l.sources))
	for i, source := range l.sources {
		words[i] = shellWord(source)
	}
	return strings.Join(words, " ")
}

func (l *startList) read(ctx context.Context) error {
	if len(l.sources) == 0 || l.keys != nil {
		return nil
	}
	l.keys = &keylist.List{}
	return readLists(ctx, l.keys, l.sources...)
}

// readEarly refuses a bad list before anything has changed. A pipe waits until the node runs.
func (d *daemon) readEarly(ctx context.Context, flag string, l *startList) error {
	if slices.ContainsFunc(l.sources, isPipe) {
		return nil
	}
	err := l.read(ctx)
	if origin := d.config.given[flag].Origin; err != nil && origin != "" {
		return fmt.Errorf("%s: %w", origin, err)
	}
	return err
}

func (d *daemon) applyLists(ctx context.Context, node *control.Node) error {
	if err := d.applyList(ctx, node, control.Drop, &d.unprovide); err != nil {
		return err
	}
	return d.applyList(ctx, node, control.Provide, &d.provide)
}

func (d *daemon) applyList(ctx context.Context, node *control.Node, verb control.Verb, list *startList) error {
	if err := list.read(ctx); err != nil || list.keys == nil {
		return err
	}
	defer func() { list.keys = nil }() // it may be large
	for _, note := range list.keys.Notes() {
		d.logger.Warn(note)
	}
	change, err := node.Apply(ctx, verb, withProgress(list.keys, func(done, all int) { d.logger.Info("taking the list", "done", done, "keys", all) }))
	if err != nil {
		d.logger.Warn("the list was not taken whole: pass it again", "file", list.String())
		return err
	}
	if verb == control.Drop {
		d.logger.Info("stopped providing", "keys", list.keys.Len(), "file", list.String())
		return nil
	}
	d.logger.Info("providing", "keys", list.keys.Len(), "file", list.String())
	if change.Kept > list.keys.Len() {
		d.noteOthers(ctx, node, list)
	}
	return nil
}

// noteOthers says that the node keeps more content than the list has.
func (d *daemon) noteOthers(ctx context.Context, node *control.Node, list *startList) {
	others := -list.keys.Len()
	for key, err := range node.Keys(ctx) {
		if err == nil && key.Until.IsZero() {
			others++
		}
	}
	if others > 0 {
		data, again := dataFlag(d.data), list.String()
		if slices.ContainsFunc(list.sources, isPipe) {
			again = "LIST"
		}
		d.logger.Warn("other keys than those of the list are still kept and announced", "others", others,
			"to_drop_them", fmt.Sprintf("kadenza provide --replace%s %s", data.argument(), again))
	}
}
