package peers

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func TestWhichChangesMatter(t *testing.T) {
	circuit := "/p2p/" + kadtest.ID(1).String() + "/p2p-circuit"
	addrs := map[string]string{
		"loopback": "/ip4/127.0.0.1/tcp/1", "loopback2": "/ip4/127.0.0.1/tcp/2", "bridge": "/ip4/172.17.0.1/tcp/1",
		"home": "/ip4/192.168.1.2/tcp/1", "office": "/ip4/10.0.0.2/tcp/1",
		"public": "/ip4/90.0.0.1/tcp/1", "public2": "/ip4/90.0.0.2/tcp/1", "public3": "/ip4/90.0.0.3/tcp/1", "six": "/ip6/2607:f8b0::1/tcp/1",
		"relay": "/ip4/91.0.0.1/tcp/1" + circuit, "relay2": "/ip4/91.0.0.2/tcp/1" + circuit, "relay3": "/ip4/91.0.0.3/tcp/1" + circuit,
	}
	at := func(names string) *kadt.Peer {
		var texts []string
		for name := range strings.FieldsSeq(names) {
			texts = append(texts, addrs[name])
		}
		return kadtest.At(kadtest.Peer(0), texts...)
	}
	for change, want := range map[string]bool{
		"loopback home > loopback office":               true,
		"loopback bridge home > loopback bridge office": true,
		"loopback bridge > loopback bridge home":        true,
		"six home > six office":                         true,
		"public home > public office":                   true,
		"public public2 > public public3":               true,
		"home > home public":                            true,
		"public > public six":                           true,
		"home > home relay":                             true,
		"home relay > home relay2":                      true,
		"loopback > loopback2":                          true,
		" > home":                                       true,

		"loopback home > home loopback": false,
		"loopback home > loopback":      false,
		"home > ":                       false,
		"home > home loopback":          false,
		"public > public public2":       false,
		"public > public bridge":        false,
		"public > public relay":         false,
		"relay relay2 > relay relay3":   false,
	} {
		before, after, _ := strings.Cut(change, ">")
		require.Equal(t, want, MoveMatters(at(before), at(after)), change)
	}
}
