package netadapter

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/maphash"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func decode(frame []byte) (*kadt.Message, error) {
	m := &kadt.Message{}
	return m, (&decoder{swarm: kadt.Private("/test"), seed: maphash.MakeSeed()}).decode(frame, kadt.SameMachine, m)
}

func marshal(tb testing.TB, m proto.Message) []byte {
	data, err := proto.Marshal(m)
	require.NoError(tb, err)
	return data
}

var (
	sample = &kadt.Message{
		Type: kadt.GetProviders, Key: "key", Record: &kadt.Record{Key: "key", Value: []byte("value"), Received: kadtest.Epoch},
		Closer: []*kadt.Peer{kadtest.Peer(1), kadtest.At(kadtest.Peer(2))}, Providers: []*kadt.Peer{kadtest.Peer(3)},
	}
	sampleWire = &pb.Message{
		Type: pb.Message_GET_PROVIDERS, Key: []byte("key"),
		Record:        &pb.Record{Key: []byte("key"), Value: []byte("value"), TimeReceived: "2027-01-15T08:00:00Z"},
		CloserPeers:   []*pb.Message_Peer{testnet.Entry(kadtest.Peer(1).Info()), {Id: []byte(kadtest.ID(2))}},
		ProviderPeers: []*pb.Message_Peer{testnet.Entry(kadtest.Peer(3).Info())},
	}
)

func TestTheCodecAgreesWithTheGeneratedCode(t *testing.T) {
	var want bytes.Buffer
	_, err := protodelim.MarshalTo(&want, sampleWire)
	require.NoError(t, err)
	require.Equal(t, want.Bytes(), appendFrame(nil, sample))
	got, err := decode(marshal(t, sampleWire))
	require.NoError(t, err)
	require.Equal(t, sample, got)
}

func TestABadEntryCostsItselfAloneAndUnknownFieldsNothing(t *testing.T) {
	good := testnet.Entry(kadtest.Peer(1).Info())
	good.Addrs = append([][]byte{{0xff, 0xff}, {}}, good.GetAddrs()...)
	frame := marshal(t, &pb.Message{Type: pb.Message_FIND_NODE, ClusterLevelRaw: 1, CloserPeers: []*pb.Message_Peer{{Id: []byte("no ID")}, {}, good}})
	frame = append(frame, fieldCloser<<3|2, 2, 0x0a, 9) // an entry that is cut off inside
	frame = append(frame, 15<<3|2, 1, 'x')
	got, err := decode(frame)
	require.NoError(t, err)
	require.Equal(t, []*kadt.Peer{kadtest.Peer(1)}, got.Closer)
}

func TestAFrameFullOfPeersIsReadUpToTheLimit(t *testing.T) {
	entry := marshal(t, &pb.Message{CloserPeers: sampleWire.GetCloserPeers()[:1], ProviderPeers: sampleWire.GetProviderPeers()})
	got, err := decode(bytes.Repeat(entry, 4<<20/len(entry)))
	require.NoError(t, err)
	require.Equal(t, []int{kadt.MaxCloser, kadt.MaxProviders}, []int{len(got.Closer), len(got.Providers)})
}

func reader(from io.Reader) *frameReader {
	return &frameReader{from: from, scope: &network.NullScope{}, limit: 4 << 20}
}

func TestFramesOfAnySizeArriveInAnyPieces(t *testing.T) {
	var stream []byte
	sizes := []int{0, 1, 127, 128, 511, 512, 70_000, 3, 4 << 20, 5}
	for _, size := range sizes {
		stream = append(binary.AppendUvarint(stream, uint64(size)), bytes.Repeat([]byte{byte(size)}, size)...)
	}
	for _, pieces := range []func(io.Reader) io.Reader{iotest.HalfReader, iotest.DataErrReader} {
		frames := reader(pieces(bytes.NewReader(stream)))
		for _, size := range sizes {
			frame, err := frames.next()
			require.NoError(t, err)
			require.True(t, bytes.Equal(bytes.Repeat([]byte{byte(size)}, size), frame))
		}
		_, err := frames.next()
		require.Equal(t, io.EOF, err)
	}
}

func TestALengthPrefixAloneAllocatesNothingMuch(t *testing.T) {
	frames := reader(bytes.NewReader(append(binary.AppendUvarint(nil, 4<<20), make([]byte, 600)...)))
	_, err := frames.next()
	require.ErrorIs(t, err, errMalformed)
	require.Less(t, cap(frames.buffer), 4096)
}

func TestTextFromAPeerStaysOneShortLineOfText(t *testing.T) {
	require.Equal(t, "a b\ufffd[2Jc\ufffd", describe(errors.New("a\r\nb\x1b[2Jc\u202e")))
	require.Len(t, []rune(describe(errors.New(strings.Repeat("é", 5000)))), maxDetail+1)
}

// FuzzDecode holds the decoder to the generated code, and to its own encoder.
func FuzzDecode(f *testing.F) {
	f.Add(marshal(f, sampleWire))
	f.Add([]byte{8, 4, 18, 1, 'k', 0x53, 0x54})
	f.Add([]byte{26, 2, 42, 0x80})
	f.Fuzz(func(t *testing.T, frame []byte) {
		got, err := decode(frame)
		if want := (&pb.Message{}); proto.Unmarshal(frame, want) == nil {
			require.NoError(t, err)
			require.EqualValues(t, want.GetType(), got.Type)
			require.Equal(t, string(want.GetKey()), got.Key)
			require.Equal(t, want.GetRecord() != nil, got.Record != nil)
			require.LessOrEqual(t, len(got.Closer), len(want.GetCloserPeers()))
		}
		if err != nil {
			return
		}
		again, err := reader(bytes.NewReader(appendFrame(nil, got))).next()
		require.NoError(t, err)
		same, err := decode(again)
		require.NoError(t, err)
		require.Equal(t, appendFrame(nil, got), appendFrame(nil, same))
	})
}
