package main

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

func TestMistypedCommandsAreErrorsWithReadableHints(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	_, stderr := s.run(2, "serv")
	require.Regexp(t, `Did you mean this\?\s+serve\n`, stderr)
	s.fails(2, `"foo"`, "completion", "foo")
	s.fails(2, `"foo"`, "help", "foo")
}

func TestStatusCountsInWordsAndIsNotDecadesBehindAfterARestart(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first := s.serve("first")
	stdout, _ := s.run(0, "status", "--data", "first")
	require.NotRegexp(t, `\b1 \w+s\b`, stdout)
	n := s.serve("n", "--bootstrap", first.addr, "--provide", content.String())
	n.await("it publishes", func(s api.Status) bool { return s.Kept == 1 && s.Pending == 0 })
	stdout, _ = s.run(0, "status", "--data", "n")
	require.Contains(t, stdout, "1 peer,")
	require.NotRegexp(t, `\b1 \w+s\b`, stdout)

	require.NoError(t, first.stop(syscall.SIGTERM))
	s.run(0, "provide", "--data", "n", "bafkqaaa")
	require.NoError(t, n.stop(syscall.SIGTERM))
	s.serve("n").await("it has loaded its keys", func(s api.Status) bool { return s.Kept == 2 && s.PendingReason != "" })
	stdout, _ = s.run(0, "status", "--data", "n")
	require.NotContains(t, stdout, "behind")
}

func TestASecondNodeLeavesTheFirstOnesJournalAlone(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first := s.serve("first", "--journal", "events")
	s.fails(1, "in use", append([]string{"serve", "--data", "first", "--journal", "events"}, onLoopback...)...)
	s.fails(1, "is writing the journal", append([]string{"serve", "--data", "second", "--journal", "events"}, onLoopback...)...)
	require.NoFileExists(t, filepath.Join(s.dir, "events.old"))
	require.NoError(t, first.stop(syscall.SIGTERM))
	stdout, _ := s.run(0, "replay", "events")
	require.Contains(t, stdout, "identical")
}
