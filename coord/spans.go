package coord

import (
	"context"
	"errors"
	"reflect"
	"strconv"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/kadenza-dht/kadenza/kadt"
)

// span is a call's OpenTelemetry span. It does nothing if the program has set no provider.
type span struct{ inner trace.Span }

func (c *Coordinator) startSpan(ctx context.Context, name string) span {
	provider := otel.GetTracerProvider()
	if isPlaceholder(provider) {
		return span{}
	}
	_, inner := provider.Tracer("github.com/kadenza-dht/kadenza/coord").Start(ctx, "kadenza."+name)
	inner.SetAttributes(attribute.String("kadenza.swarm", c.swarm.Protocol))
	return span{inner}
}

// isPlaceholder recognises what OpenTelemetry returns until a provider is set. Its spans go
// nowhere, but it allocates them.
func isPlaceholder(provider trace.TracerProvider) bool {
	t := reflect.TypeOf(provider)
	return t.Kind() == reflect.Pointer && t.Elem().PkgPath() == "go.opentelemetry.io/otel/internal/global"
}

func (s span) describe(task *kadt.Task, result *kadt.Result) {
	if s.inner == nil || !s.inner.IsRecording() || task.Target.Preimage == "" {
		return
	}
	s.inner.SetAttributes(
		attribute.String("kadenza.key", printableKey(task.Target.Preimage)),
		attribute.Int("kadenza.peers", len(result.Peers)),
		attribute.Int("kadenza.hops", result.Hops),
		attribute.Bool("kadenza.surrounded", result.Surrounded),
	)
}

func (s span) end(err error) {
	switch {
	case s.inner == nil:
		return
	case errors.Is(err, p2prouting.ErrNotFound):
		s.inner.SetAttributes(attribute.Bool("kadenza.not_found", true))
	case err != nil && !errors.Is(err, context.Canceled):
		s.inner.SetStatus(codes.Error, err.Error())
	}
	s.inner.End()
}

// printableKey writes a multihash as peer IDs are written, and quotes any other key.
func printableKey(key string) string {
	if hash, err := multihash.Cast([]byte(key)); err == nil {
		return hash.B58String()
	}
	return strconv.QuoteToASCII(key)
}
