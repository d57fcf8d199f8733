package main

import (
	"bufio"
	"cmp"
	"io"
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

func pageOf(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", name))
	require.NoError(t, err)
	return string(text)
}

// commandsOf returns the lines of the shell blocks under a heading of the manual.
func commandsOf(t *testing.T, page, heading string) (lines []string) {
	text := pageOf(t, page)
	_, section, _ := strings.Cut(text, "# "+heading+"\n")
	if !strings.HasPrefix(text, "# "+heading) {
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
	text := pageOf(t, "tutorial.md")
	s.write("outage.yaml", regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(text)[1])
	for _, line := range commandsOf(t, "tutorial.md", "From one lookup to an experiment") {
		out, err := s.typed(line).CombinedOutput()
		require.NoError(t, err, "%s\n%s", line, out)
	}
	require.Contains(t, s.read("outage.html"), "outage of 30% of the nodes")
}

func TestTheReadmeGivesASwarmWithAWatchedService(t *testing.T) {
	t.Parallel()
	s := newNamespace(newShell(t))
	script := strings.Join(commandsOf(t, "../README.md", "A swarm with a watched service"), "\n")
	cmd := s.typed(script + "\nread; kill -9 %3; read; kill %1 %2 %4; wait")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	keyboard, err := cmd.StdinPipe()
	require.NoError(t, err)
	screen, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	kill := func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	t.Cleanup(kill)
	defer time.AfterFunc(time.Minute, kill).Stop()
	lines := bufio.NewScanner(screen)
	require.True(t, lines.Scan())
	id := decode[api.Status](s.shell, "status", "--data", "api").Self.String()
	require.Equal(t, "+ "+id+" /ip4/127.0.0.1/tcp/4003", lines.Text())
	require.Contains(t, s.read("one.log"), "http=127.0.0.1:4080")
	_, _ = io.WriteString(keyboard, "\n")
	require.True(t, lines.Scan())
	require.Equal(t, "- "+id, lines.Text())
	_, _ = io.WriteString(keyboard, "\n")
	require.NoError(t, cmd.Wait())
}

func TestTheManualsConfigurationIsOneAndItHasEveryFlag(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("kadenza.yaml", regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(pageOf(t, "operating.md"))[1])
	out, err := s.typed(commandsOf(t, "operating.md", "Configuration")[0]).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "max_values_per_peer: 100000 # from kadenza.yaml")

	help, _ := s.run(0, "serve", "--help")
	for _, flag := range regexp.MustCompile(`(?m)^ {6}(--\S+)`).FindAllStringSubmatch(help, -1) {
		assert.True(t, strings.Contains(pageOf(t, "command.md"), "`"+flag[1]+"`"), flag[1])
	}
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob(filepath.Join("..", "..", "docs", "*.md"))
	require.NoError(t, err)
	for _, path := range append(paths, filepath.Join("..", "..", "README.md")) {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		for _, link := range regexp.MustCompile(`\]\(([^)#]*)#?([^)]*)\)`).FindAllStringSubmatch(string(text), -1) {
			target, err := os.ReadFile(filepath.Join(filepath.Dir(path), cmp.Or(link[1], filepath.Base(path))))
			require.NoError(t, err, path)
			anchors := []string{""}
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(string(target), -1) {
				words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
				anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
			}
			assert.Contains(t, anchors, link[2], "%s: %s", path, link[0])
		}
	}
}
