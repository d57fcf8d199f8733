package main

import (
	"encoding/json"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/kadt"
)

func (s shell) withEnv(variables ...string) *shell {
	s.env = variables
	return &s
}

// inEffect is some of what --print-config says.
type inEffect struct {
	Swarm, Data, Mode    string
	Bootstrap, Namespace []string
	OneHop               bool   `yaml:"one-hop"`
	HandOver             string `yaml:"hand-over"`
	Connections          int
	Set                  map[string]string
}

func (s *shell) inEffect(args ...string) (c inEffect) {
	s.t.Helper()
	stdout, _ := s.run(0, with(args, "serve", "--print-config")...)
	require.NoError(s.t, yaml.Unmarshal([]byte(stdout), &c))
	return c
}

func TestFlagsComeBeforeTheEnvironmentAndThatBeforeTheFile(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("k.yaml", "swarm: /file/kad/1\nmode: client\nconnections: 1k\nnamespace: [a, b]\none-hop: yes\nset:\n  alpha: 1\n  beta: 1\n  paths: 2\n")
	s = s.withEnv("KADENZA_CONFIG=k.yaml", "KADENZA_SWARM=/env/kad/1", "KADENZA_MODE=auto", "KADENZA_NAMESPACE=c, d", "KADENZA_SET=alpha=2", "KADENZA_BETA=2",
		"KADENZA_HTTP=", "KADENZA_FLAGS=--verbose", "KADENZA_PORT=tcp://10.0.0.1:4001", "KADENZA_SERVICE_HOST=10.0.0.1")
	flags := []string{"--swarm=/flag/kad/1", "--set=config.Alpha=3", "--set=one_hop=false", "--set=swarm.group_per_table=5"}
	c := s.inEffect(flags...)
	require.Equal(t, []string{"/flag/kad/1", "auto", "3", "2", "2", "5", "20"},
		[]string{c.Swarm, c.Mode, c.Set["alpha"], c.Set["beta"], c.Set["paths"], c.Set["swarm.group_per_table"], c.Set["bucket_size"]})
	require.Equal(t, []string{"c", "d"}, c.Namespace)
	require.Equal(t, 1000, c.Connections)
	require.False(t, c.OneHop)

	printed, stderr := s.run(0, with(flags, "serve", "--print-config")...)
	require.Empty(t, stderr)
	for _, origin := range []string{"/flag/kad/1 # from --swarm", "auto # from KADENZA_MODE", "paths: 2 # from k.yaml, line 9"} {
		require.Contains(t, printed, origin)
	}
	s.write("printed.yaml", printed)
	require.Equal(t, c, s.withEnv().inEffect("--config=printed.yaml"))
	require.NoDirExists(t, filepath.Join(s.dir, ".kadenza"))
	s.withEnv("KADENZA_BOOTSRAP=x").fails(0, "name=KADENZA_BOOTSRAP", "serve", "--print-config")

	// A field of the configuration is a key, or else a flag.
	require.Len(t, c.Set, reflect.TypeFor[kadt.Config]().NumField()-2+4)
}

func TestAConfigurationIsReadHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	for name, file := range map[string]string{
		"YAML":        "# the café's node\n---\nswarm: /my/kad/1 # ours\nhand_over: 1 min\nnamespace:\n  - a\n  - *\nset:\n  alpha: 3\n",
		"with tabs":   "swarm:\t/my/kad/1 \nHandOver: 60s\nnamespace:\n\t- a\n\t- '*'\nconfig:\n\talpha: 3",
		"JSON":        "{\n\t\"swarm\": \"\\/my\\/kad\\/1\",\n\t\"hand-over\": \"1m\",\n\t\"namespace\": [\"a\", \"*\"],\n\t\"set\": [\"alpha=3\"]\n}\n",
		"commented":   "// ours\n{\"swarm\": \"/my/kad/1\", /* 1 min */ \"hand-over\": \"1m\",\n\"namespace\": [\"a\", \"*\"], \"alpha\": 3} // end\n",
		"fenced":      "```yaml\nswarm: /my/kad/1\nhand-over: 1m\nnamespace: [a, '*']\nalpha: 3\n```\n",
		"pasted":      "swarm:\u00a0“/my/kad/1”\nhand-over: ‘1m’\nnamespace: [“a”, “*”]\nalpha: 3\n",
		"assignments": "swarm = \"/my/kad/1\"\n--hand-over=1m\nexport KADENZA_NAMESPACE=a,*\nKADENZA_SET=alpha=3\n",
	} {
		for how, text := range asSaved(file) {
			s.write("file", text)
			c := s.inEffect("--config=file")
			require.Equal(t, []string{"/my/kad/1", "1m0s", "3", "a", "*"}, append([]string{c.Swarm, c.HandOver, c.Set["alpha"]}, c.Namespace...), "%s, %s", name, how)
		}
	}
	s.write("file", "# nothing yet\n")
	require.Equal(t, "lan", s.inEffect("--config=file").Swarm)
}

func TestSettingsMayBeSpelledAsTheManualHasThem(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("file", "data: ~/kad\nhand-over: off\nconnections-per-ip: none\nmax_frame_size: 1 MiB\n")
	stdout, _ := s.run(0, "serve", "--config=file", "--print-config")
	for _, want := range []string{"data: " + filepath.Join(s.dir, "kad"), "hand-over: 0s", "connections-per-ip: 0", "max_frame_size: 1048576"} {
		require.Contains(t, stdout, want+" # from file")
	}
	_, stderr := s.withEnv("KADENZA_HTTP_PORT=400").run(0, "serve", "--print-config")
	require.Contains(t, stderr, "KADENZA_HTTP_PORT")
}

func TestABadSettingIsNamedWithItsPlaceBeforeAnythingChanges(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	for text, want := range map[string]string{
		"bootsrap: x":                           `line 2: "bootsrap" is no setting, though bootstrap is`,
		"set:\n  alpah: 3":                      `line 3: "alpah" is no setting, though alpha is`,
		"set:\n  alpha: many":                   `line 3: config.alpha is "many": want a whole number`,
		"set:\n  beta: 1\n  alpha: 0":           "line 4: alpha is 0: want 1 to 100",
		"provider_lifetime: 1h":                 "line 2: republish_interval is 22h0m0s: want less than value_lifetime",
		"hand-over: 5":                          `line 2: hand-over: "5" is no duration`,
		"verbose: maybe":                        `line 2: verbose is "maybe": want true or false`,
		"mode: [client, auto]":                  "line 2: mode has 2 values",
		"mode: sever":                           `line 2: --mode is "sever"`,
		"mode: auto\nMode: client":              "line 3: mode is set already, at k.yaml, line 2",
		"connections: 3":                        "line 2: --connections is 3: want 16 to",
		"log-format: xml":                       "line 2: --log-format",
		"provide: missing.txt":                  "line 2: ",
		"bootstrap:\n- 10.0.0.1:1\n- /ip4/nine": `line 4: --bootstrap: "/ip4/nine"`,
		"data: caf\xe9":                         "line 2: data: want text in UTF-8",
		"listen: [":                             "line 2: not valid YAML",
	} {
		s.write("k.yaml", "# a node\n"+text+"\n")
		s.fails(2, "k.yaml, "+want, "serve", "--config", "k.yaml", "--print-config")
	}
	serve := with(onLoopback, "serve")
	s.fails(2, "--config: open none.yaml", with(serve, "--config", "none.yaml")...)
	s.fails(2, `--set: "alpha": want KEY=VALUE`, with(serve, "--set", "alpha")...)
	s.withEnv("KADENZA_DIFFICULTY=hard").fails(2, `KADENZA_DIFFICULTY: difficulty: "hard" is no whole number`, serve...)
	require.NoDirExists(t, filepath.Join(s.dir, ".kadenza"))
}

func TestAConfiguredNodeRunsAsSetAndLogsJSON(t *testing.T) {
	t.Parallel()
	s := newShell(t).withEnv("KADENZA_CONFIG=k.yaml")
	common := "swarm: /my/kad/1\nlog-format: json\nset: {max_provider_records: 2, max_provider_records_per_peer: 2}\n"
	s.write("k.yaml", common)
	first := s.serve("first")
	s.write("k.yaml", common+"data: second\nbootstrap: "+first.addr)
	second := s.serve("second")
	second.awaitLog(`"msg":"joined"`)

	// Other commands find the node and its swarm in the same file.
	s.writeKeys("keys.txt", 5)
	s.run(0, "provide", "keys.txt")
	first.await("it is full", func(s api.Status) bool { return s.ProviderRecords == 2 && s.Refused["quota"] > 0 })
	require.Len(t, decode[struct{ Peers []peerJSON }](s, "closest", stranger).Peers, 2)
	s.run(0, "put", content.String())
	require.Equal(t, 5, second.status().Kept, "only a --data that is typed has put keep a name")

	_, failure := s.run(1, with(onLoopback, "serve")...)
	require.Contains(t, failure, "is in use")
	require.NoError(t, second.stop(syscall.SIGTERM))
	for line := range strings.Lines(second.log() + failure) {
		var entry struct{ Time, Level, Msg string }
		require.NoError(t, json.Unmarshal([]byte(line), &entry), line)
		require.NotContains(t, []string{entry.Time, entry.Level, entry.Msg}, "")
	}
}
