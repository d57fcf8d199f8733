package input

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/kadt"
)

// MaxIdentifier is above any identifier in any base. Some bases take quadratic
// time to decode.
const MaxIdentifier = 1024

// under returns the first segment after "/namespace/" or "namespace://".
func under(text, namespace string) (segment string, ok bool) {
	for _, prefix := range []string{"/" + namespace + "/", namespace + "://"} {
		if rest, ok := strings.CutPrefix(text, prefix); ok {
			segment, _, _ = strings.Cut(rest, "/")
			return segment, true
		}
	}
	return text, false
}

// CID reads a CID of either version in any base, an /ipfs/ path, or a multihash
// in base58.
func CID(text string) (cid.Cid, error) {
	bare, _ := under(Trim(text), "ipfs")
	switch _, named := under(bare, "ipns"); {
	case named:
		return cid.Undef, fmt.Errorf("%.80q is an IPNS name, not a CID: `kadenza get` says what it points to", text)
	case len(bare) > MaxIdentifier:
		return cid.Undef, fmt.Errorf("%.80q… is too long for a CID", text)
	}
	content, err := cid.Decode(bare)
	if err == nil {
		return content, nil
	}
	if hash, err := multihash.FromB58String(bare); err == nil {
		return cid.NewCidV1(cid.Raw, hash), nil
	}
	return cid.Undef, fmt.Errorf("%.80q is not a CID: %s", text, strings.ReplaceAll(err.Error(), "invalid cid: ", ""))
}

// PeerID reads a peer ID or an IPNS name in base58, 32 or 36, bare or as a /p2p/
// or /ipns/ path.
func PeerID(text string) (peer.ID, error) {
	bare, _ := under(Trim(text), "ipns")
	if i := strings.LastIndex(bare, "/p2p/"); i >= 0 {
		bare, _ = under(bare[i:], "p2p")
	}
	bare, _ = under(bare, "ipfs") // the old spelling of /p2p/
	switch {
	case len(bare) > MaxIdentifier:
		return "", fmt.Errorf("%.80q… is too long for a peer ID", text)
	case strings.Contains(bare, ".") && !strings.Contains(bare, "/"):
		return "", fmt.Errorf("%.80q looks like a DNS name, which is not in the DHT: want a key such as k51… or 12D3…", text)
	}
	id, err := peer.Decode(bare)
	if err != nil {
		return "", fmt.Errorf("%.80q is not a peer ID or IPNS name: %w", text, err)
	}
	return id, nil
}

// Key reads anything that has a place in the keyspace, and returns its preimage.
// An /ipns/ path stands for its record. What is too short to be a mistyped
// identifier, or is a key in another namespace, is taken as plain text.
func Key(text string) (key string, plain bool, err error) {
	const shortestIdentifier = 32
	_, named := under(Trim(text), "ipns")
	_, located := under(Trim(text), "ipfs")
	id, idErr := PeerID(text)
	content, err := CID(text)
	switch {
	case named && idErr == nil:
		return string(ipns.NameFromPeer(id).RoutingKey()), false, nil
	case idErr == nil:
		return string(id), false, nil
	case named || strings.Contains(text, "/p2p/"):
		return "", false, idErr
	case err == nil:
		return string(content.Hash()), false, nil
	case !located && text != "" && (len(text) < shortestIdentifier || text[0] == '/' || strings.Contains(text, " ")):
		return text, true, nil
	default:
		return "", false, fmt.Errorf("%w; nor is it a peer ID", err)
	}
}

// Swarm reads "amino", "lan" or a private swarm's protocol ID.
func Swarm(text string) (kadt.Swarm, error) {
	switch strings.ToLower(text) {
	case "amino", kadt.Amino().Protocol:
		return kadt.Amino(), nil
	case "lan", kadt.LAN().Protocol:
		return kadt.LAN(), nil
	}
	if swarm := kadt.Private(text); swarm.Validate() == nil {
		return swarm, nil
	}
	return kadt.Swarm{}, fmt.Errorf("%.80q is no swarm: want amino, lan or a protocol ID such as /myapp/kad/1.0.0", text)
}

// Scope reads "public", "local" or "any".
func Scope(text string) (kadt.Scope, error) {
	scope, ok := map[string]kadt.Scope{"public": kadt.ScopePublic, "local": kadt.ScopeLocal, "any": kadt.ScopeAny}[strings.ToLower(text)]
	if !ok {
		return 0, fmt.Errorf("%.40q is no scope: want public, local or any", text)
	}
	return scope, nil
}

// SwarmKey reads a file in the form of Kubo's swarm.key.
func SwarmKey(path string) (pnet.PSK, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, 1<<10))
	if err != nil {
		return nil, err
	}
	text := raw
	if !bytes.Contains(raw, []byte("/bin/")) {
		decoded, _ := io.ReadAll(Decoded(bytes.NewReader(raw))) // it reads from memory
		text = bytes.Join(bytes.Fields(decoded), []byte("\n"))
	}
	key, err := pnet.DecodeV1PSK(bytes.NewReader(text))
	if err != nil {
		return nil, fmt.Errorf("%s is no swarm key: want the lines /key/swarm/psk/1.0.0/, /base16/ and 64 hexadecimal digits", path)
	}
	return key, nil
}
