package coord

import (
	"context"
	"testing"

	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// The provider is global, so this test runs beside no other.
func TestSpansCostNothingUntilThereIsAProvider(t *testing.T) {
	net, content := testnet.TCP(t), testnet.Content("a")
	start := func(options ...Option) *Coordinator {
		c, err := New(netadapter.New(net.Host(), kadt.LAN()), options...)
		require.NoError(t, err)
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
	idle, task := &Coordinator{}, kadt.Task{Target: kadt.NewTarget("key")}
	require.Zero(t, testing.AllocsPerRun(100, func() {
		span := idle.startSpan(context.Background(), "provide")
		span.describe(&task, nil)
		span.end(ErrClosed)
	}))

	recorder := tracetest.NewSpanRecorder()
	otel.SetTracerProvider(sdk.NewTracerProvider(sdk.WithSpanProcessor(recorder)))
	defer otel.SetTracerProvider(noop.NewTracerProvider())
	c := start(WithBootstrapPeers(testnet.Info(start().host)))
	ctx, parent := otel.Tracer("application").Start(t.Context(), "request")
	require.NoError(t, c.Provide(ctx, content, true))
	_, err := c.FindProviders(ctx, testnet.Content("b"), 1)
	require.ErrorIs(t, err, routing.ErrNotFound)
	require.ErrorIs(t, c.StartProviding(ctx, nil), ErrInvalid)

	spans := recorder.Ended()
	require.Len(t, spans, 3)
	for i, name := range []string{"kadenza.provide", "kadenza.find-providers", "kadenza.start-providing"} {
		require.Equal(t, name, spans[i].Name())
		require.Equal(t, parent.SpanContext(), spans[i].Parent())
		require.Equal(t, i == 2, spans[i].Status().Code == codes.Error)
	}
	require.Subset(t, spans[0].Attributes(), []attribute.KeyValue{
		attribute.String("kadenza.key", content.Hash().B58String()), attribute.Int("kadenza.peers", 1),
	})
}
