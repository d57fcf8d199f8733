package coord

import (
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// AminoBootstrapPeers returns the public IPFS network's bootstrap peers. A node
// contacts them only if they are passed to [WithBootstrapPeers].
func AminoBootstrapPeers() []peer.AddrInfo {
	var peers []peer.AddrInfo
	for _, addr := range []string{
		"/dnsaddr/bootstrap.libp2p.io/p2p/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN",
		"/dnsaddr/bootstrap.libp2p.io/p2p/QmQCU2EcMqAqQPR2i9bChDtGNJchTbq5TbXJJ16u19uLTa",
		"/dnsaddr/bootstrap.libp2p.io/p2p/QmbLHAnMoJPWSCR5Zhtx6BHJX9KiKNN6tpvbUcqanj75Nb",
		"/dnsaddr/bootstrap.libp2p.io/p2p/QmcZf59bWwK5XFi76CZX8cbJ4BhTzzA3gU1ZjYZcYW3dwt",
		"/ip4/104.131.131.82/tcp/4001/p2p/QmaCpDMGvV2BGHeYERUEnRQAwe3N8SzbUtfsmvsqQLuvuJ",
	} {
		transport, id := peer.SplitAddr(ma.StringCast(addr))
		peers = append(peers, peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{transport}})
	}
	return peers
}
