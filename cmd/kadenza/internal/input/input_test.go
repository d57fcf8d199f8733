package input_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multibase"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	v1 = "bafybeihfg3d7rdltd43u3tfvncx7n5loqofbsobojcadtmokrljfthuc7y"
	id = "12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS"
)

// saved returns text as editors and shells save it.
func saved(t *testing.T, text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	forms := []string{text, crlf, strings.ReplaceAll(text, "\n", "\r"), "\ufeff" + crlf, strings.TrimSuffix(text, "\n"), text + "\x1a"}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, bom := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			form, err := unicode.UTF16(order, bom).NewEncoder().String(crlf)
			require.NoError(t, err)
			forms = append(forms, form)
		}
	}
	return forms
}

func TestCIDsInAnyForm(t *testing.T) {
	content := cid.MustParse(v1)
	forms := []string{v1, cid.NewCidV0(content.Hash()).String(), "/ipfs/" + v1 + "/a/b", "ipfs://" + v1, " \"" + v1 + "\",\u00a0"}
	for _, base := range []multibase.Encoding{multibase.Base16, multibase.Base32Upper, multibase.Base36, multibase.Base58BTC, multibase.Base64, multibase.Base64url, multibase.Base2} {
		forms = append(forms, content.Encode(multibase.MustNewEncoder(base)))
	}
	for _, text := range forms {
		got, err := input.CID(text)
		require.NoError(t, err, text)
		require.Equal(t, content.Hash(), got.Hash())
	}
	for text, want := range map[string]string{v1[:50]: "is not a CID", "/ipns/" + id: "IPNS name", strings.Repeat("z", 5000): "too long"} {
		_, err := input.CID(text)
		require.ErrorContains(t, err, want)
	}
}

func TestPeerIDsAndKeysInAnyForm(t *testing.T) {
	want, err := peer.Decode(id)
	require.NoError(t, err)
	base36 := peer.ToCid(want).Encode(multibase.MustNewEncoder(multibase.Base36))
	for _, text := range []string{id, peer.ToCid(want).String(), base36, "/ipns/" + base36 + "/page", "/p2p/" + id, "/ip4/10.0.0.1/tcp/1/p2p/" + id} {
		got, err := input.PeerID(text)
		require.NoError(t, err, text)
		require.Equal(t, want, got)
	}
	_, err = input.PeerID("/ipns/example.org")
	require.ErrorContains(t, err, "DNS name")

	hash := string(cid.MustParse(v1).Hash())
	for text, key := range map[string]string{id: string(want), "/ipns/" + id: "/ipns/" + string(want), v1: hash, "/ipfs/" + v1: hash, "hello": "hello"} {
		got, plain, err := input.Key(text)
		require.NoError(t, err)
		require.Equal(t, key, got)
		require.Equal(t, text == "hello", plain)
	}
	_, _, err = input.Key(v1[:50])
	require.Error(t, err, "a mistyped CID is not plain text")
}

func TestListsAsPeopleSaveThem(t *testing.T) {
	for _, form := range saved(t, "# café\n\none\n  two # why\n") {
		var got []string
		require.NoError(t, input.Lines("list", strings.NewReader(form), func(entry string) error {
			got = append(got, entry)
			return nil
		}))
		require.Equal(t, []string{"one", "two"}, got)
	}
	path := filepath.Join(t.TempDir(), "peers.txt")
	for _, form := range saved(t, "/ip4/10.0.0.1/tcp/1/p2p/"+id+"\n\n/ip4/10.0.0.2\n") {
		require.NoError(t, os.WriteFile(path, []byte(form), 0o600))
		_, err := input.ReadBootstrap([]string{path})
		require.ErrorContains(t, err, `peers.txt, line 3: "/ip4/10.0.0.2" needs a port`)
	}
	require.ErrorContains(t, input.Lines("list", strings.NewReader("\n"+strings.Repeat("x", 1<<20)), nil), "line 2: it is longer")
}

func TestScenariosAsPeopleSaveThem(t *testing.T) {
	text, err := os.ReadFile("testdata/scenario.yaml")
	require.NoError(t, err)
	want := sim.Scenarios()[0]
	want.Name, want.Nodes, want.Clients, want.Duration, want.Lookups, want.Loss = "storm", 60, 10, 5*time.Minute, 30, 0.02
	want.Config.Alpha, want.Config.RefreshInterval = 5, 2*time.Minute
	want.Faults = []sim.Fault{{Kind: "partition", At: time.Minute, For: time.Minute, Share: 0.3}, {Kind: "restart", At: 3 * time.Minute, For: 20 * time.Second, Share: 0.1}}
	for _, form := range saved(t, string(text)) {
		got, err := input.Scenario("file", strings.NewReader(form))
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	got, err := input.Scenario("file", strings.NewReader("{\n\t\"Nodes\": 10,\n\t\"noUpkeep\": true\n}"))
	require.NoError(t, err)
	require.True(t, got.Nodes == 10 && got.NoUpkeep)
}

func TestAWrongScenarioGetsItsLineAndTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"nodes: 5\nnodez: 6":                   `line 2: "nodez" is no setting here: want one of base, attack, bandwidth, classic, clients`,
		"nodes: 5\n\nnodes: 6":                 "line 3: nodes is set on line 1 already",
		"seed: 1\nduration: 90":                `line 2: duration is "90": want a duration with its unit`,
		"nodes: 10,000":                        `line 1: nodes is "10,000": want a whole number`,
		"seed: 1\nloss: 15":                    "line 2: loss is 15: want 0 to 1",
		"seed: 1\nloss: NaN":                   "line 2: loss is NaN",
		"config:\n  beta: 2\n  alpha: 0":       "line 3: config.alpha is 0: want 1 to 100",
		"faults:\n- {kind: outage, share: 1}":  "line 2: faults[0].for is 0s",
		"seed: 1\nbase: mars":                  `line 2: "mars" is no built-in scenario`,
		"nodes: 5\nconfig:\n\talpha: 1":        "line 3: not valid YAML or JSON: indent with spaces",
		"seed: 1\nname: caf\xe9":               "line 2: name is",
		"nodes: [1]":                           "line 1: nodes: want a whole number",
		"just words":                           "line 1: want settings",
		"nodes: 5\n---\nnodes: 6":              "a second document",
		"# nothing":                            "it is empty",
		strings.Repeat("# padding\n", 200_000): "over the limit",
	} {
		_, err := input.Scenario("file", strings.NewReader(text))
		require.ErrorContains(t, err, want)
	}
}

func TestNumbersAreDecimalAndAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]int64{"050": 50, "15k": 15_000, "1.5M": 1_500_000, "1e6": 1_000_000, "10_000": 10_000, "10 000": 10_000, " -3": -3} {
		got, err := input.Whole(text)
		require.NoError(t, err)
		require.Equal(t, want, got.Int64(), text)
	}
	for _, text := range []string{"", "1.000", "1,000", "1.2345k", "15m", "k", "1e999"} {
		_, err := input.Whole(text)
		require.ErrorContains(t, err, "no whole number", text)
	}
	for text, want := range map[string]time.Duration{"1d": 24 * time.Hour, "90 min": 90 * time.Minute, "1.5 Hours": 90 * time.Minute, "1d 2h 30 secs": 26*time.Hour + 30*time.Second, "0": 0} {
		got, err := input.Duration(text)
		require.NoError(t, err)
		require.Equal(t, want, got, text)
	}
	for _, text := range []string{"", "90", "1 month", "1d2", "999999d"} {
		_, err := input.Duration(text)
		require.Error(t, err, text)
	}
}

func TestJSONMayHaveEveryEscape(t *testing.T) {
	s, err := input.Scenario("file", strings.NewReader(`{"name": "caf\u00e9 \ud83d\ude00 \"a\"", "swarm": "\/my\/kad\/1.0.0", "n\u006fdes": 7}`))
	require.NoError(t, err)
	require.Equal(t, []any{`café 😀 "a"`, "/my/kad/1.0.0", 7}, []any{s.Name, s.Swarm.Protocol, s.Nodes})
}

func TestEveryKeyCanBeSetAndAScenarioIsItsOwnFile(t *testing.T) {
	for _, want := range sim.Scenarios() {
		text := input.Encode(want)
		got, err := input.Scenario("file", bytes.NewReader(text))
		require.NoError(t, err)
		require.JSONEq(t, string(text), string(input.Encode(got)))
		require.Equal(t, want.Config, got.Config)
		require.Equal(t, want.Attack, got.Attack)

		var keys map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(text, &keys))
		var set sim.Scenario
		for key, value := range keys {
			_, err := input.Set(&set, key, strings.Trim(string(value), `"`))
			require.NoError(t, err)
		}
		require.JSONEq(t, string(text), string(input.Encode(set)))
	}

	base, _ := input.BuiltIn("partition")
	s := base
	for key, value := range map[string]string{"Alpha": "3", "spread": "yes", "faults[0].at": "1 min", "regions.0.round_trips.0": "9ms", "bandwidth": "2 Mbit/s"} {
		_, err := input.Set(&s, key, value)
		require.NoError(t, err)
	}
	require.Equal(t, []any{3, true, time.Minute, 9 * time.Millisecond, sim.BitRate(2e6)}, []any{s.Config.Alpha, s.Attack.Spread, s.Faults[0].At, s.Regions[0].RoundTrips[0], s.Bandwidth})
	require.Equal(t, 5*time.Minute, base.Faults[0].At)
	require.Equal(t, "partition", input.Brief(base))
	require.Contains(t, input.Brief(s), " config.alpha=3 ")
}
