package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

// commandsOf returns the lines of the shell blocks under a heading of the manual.
func commandsOf(t *testing.T, page, heading string) (lines []string) {
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", page))
	require.NoError(t, err)
	_, section, _ := strings.Cut(string(text), "# "+heading+"\n")
	if !strings.HasPrefix(string(text), "# "+heading) {
		section, _, _ = strings.Cut(section, "\n## ")
	}
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)\n```").FindAllStringSubmatch(section, -1) {
		lines = append(lines, strings.Split(strings.ReplaceAll(block[1], "\\\n", ""), "\n")...)
	}
	require.NotEmpty(t, lines)
	return lines
}

// typed is a line for a shell that has the command on its path.
func (s *shell) typed(line string) *exec.Cmd {
	words := append(slices.Clone(s.under), "bash", "-e", "-o", "pipefail", "-c", line)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), "HOME="+s.dir, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"))
	return cmd
}

// The manual's nodes listen on all interfaces, so they get a namespace that has only loopback.
func TestTheManualsFirstSwarmAnnouncesAFile(t *testing.T) {
	t.Parallel()
	s := newNamespace(newShell(t))
	var last []byte
	for _, line := range commandsOf(t, "operating.md", "A first swarm") {
		if node, inBackground := strings.CutSuffix(line, "&"); inBackground {
			cmd := s.typed("exec " + node)
			require.NoError(t, cmd.Start())
			t.Cleanup(func() { _, _ = cmd.Process.Signal(syscall.SIGKILL), cmd.Wait() })
			line = "grep -q msg=running " + regexp.MustCompile(`\w+\.log`).FindString(line)
		}
		require.EventuallyWithT(t, func(t *assert.CollectT) {
			var err error
			last, err = s.typed(line).CombinedOutput()
			require.NoError(t, err, "%s\n%s", line, last)
		}, time.Minute, 100*time.Millisecond)
	}
	require.Contains(t, string(last), decode[api.Status](s.shell, "status", "--data", "three").Self.String())
	require.Equal(t, []string{"bafkreicysg23kiwv34eg2d7qweipxwosdo2py4ldv42nbauguluen5v6am"}, s.kept("three")) // as `ipfs add --cid-version 1` has it
	require.Contains(t, s.read("one.log"), "http=127.0.0.1:4080")
}

func TestTheManualsSwarmKeyIsOne(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	require.NoError(t, s.typed(commandsOf(t, "operating.md", "A closed swarm")[0]).Run())
	first := s.serveOnly("first", listening(anyTCP, "--swarm-key", "swarm.key")...)
	s.run(0, "closest", stranger, "--bootstrap", first.addr, "--swarm-key", "swarm.key")
}

func TestTheManualsTutorialRuns(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", "tutorial.md"))
	require.NoError(t, err)
	s.write("outage.yaml", regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(string(text))[1])
	for _, line := range commandsOf(t, "tutorial.md", "From one lookup to an experiment") {
		out, err := s.typed(line).CombinedOutput()
		require.NoError(t, err, "%s\n%s", line, out)
	}
	require.Contains(t, s.read("outage.html"), "outage of 30% of the nodes")
}
