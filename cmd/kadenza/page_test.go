package main

import (
	"context"
	varint "encoding/binary"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

var screenshots = flag.String("screenshots", "", "save pictures of the pages in this folder")

const smallPhoneWidth, phoneWidth, deskWidth = 360, 380, 1200

// browser is a tab of headless Chromium.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu sync.Mutex
	// requested holds every URL that a page has asked for.
	requested []string
}

func newBrowser(t *testing.T) *browser {
	needs(t, "chromium")
	path, _ := exec.LookPath("chromium")
	// No name resolves, so that the browser's own services reach nobody.
	ctx, stop := chromedp.NewExecAllocator(t.Context(), append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path),
		chromedp.DisableGPU, chromedp.Flag("no-proxy-server", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(stop)
	b := &browser{t: t}
	b.ctx, stop = chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		if sent, ok := event.(*network.EventRequestWillBeSent); ok {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.requested = append(b.requested, sent.Request.URL)
		}
	}))
	t.Cleanup(stop)
	return b
}

func (b *browser) open(url string) {
	require.NoError(b.t, chromedp.Do(b.ctx, chromedp.Navigate(url)))
}

func evaluate[T int | string](b *browser, expression string) T {
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](expression))
	require.NoError(b.t, err)
	return result
}

// await waits until the page shows some text.
func (b *browser) await(text string) {
	b.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if strings.Contains(evaluate[string](b, "document.body.innerText"), text) {
			return
		}
	}
	require.Contains(b.t, evaluate[string](b, "document.body.innerText"), text)
}

// fits demands that the page needs no scrolling sideways, on a desk or a phone.
func (b *browser) fits(name string) {
	for _, width := range []int{deskWidth, phoneWidth, smallPhoneWidth} {
		require.NoError(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(int64(width), 800)))
		require.LessOrEqual(b.t, evaluate[int](b, "document.documentElement.scrollWidth"), width)
		if *screenshots != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			require.NoError(b.t, err)
			require.NoError(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o600))
		}
	}
}

// askedOnlyFor demands that pages have loaded nothing but url.
func (b *browser) askedOnlyFor(url string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	require.Contains(b.t, b.requested, url)
	for _, requested := range b.requested {
		if !strings.HasPrefix(requested, "data:") {
			require.Equal(b.t, url, requested)
		}
	}
}

// rudePeer answers the first question of each connection with text, and returns its address.
func rudePeer(t *testing.T, text string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	var answer []byte
	for _, line := range []string{"/multistream/1.0.0\n", text + "\n"} {
		answer = append(varint.AppendUvarint(answer, uint64(len(line))), line...)
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = conn.Write(answer)
			_, _ = io.Copy(io.Discard, conn)
			_ = conn.Close()
		}
	}()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return "/ip4/127.0.0.1/tcp/" + port + "/p2p/" + stranger
}

func TestTheNodesPageFollowsItOnAPhoneAndKeepsTextAsText(t *testing.T) {
	t.Parallel()
	b, s := newBrowser(t), newShell(t)
	const markup = `<img id=injected src=/injected>`
	n := s.serve("n", "--bootstrap", rudePeer(t, markup))
	b.open(n.url + "/")
	b.await("Not joined: ")
	b.await(markup)
	require.Zero(t, evaluate[int](b, `document.querySelectorAll("#injected, form, input, button").length`))
	b.fits("alone")

	// The page is never loaded again.
	for i := range 5 {
		s.serve(strconv.Itoa(i), "--bootstrap", n.addr)
	}
	n.await("all have joined", func(s api.Status) bool { return s.Peers == 5 })
	s.writeKeys("keys.txt", 30)
	s.run(0, "provide", "keys.txt", "--data", "n")
	n.get("/routing/v1/providers/" + content.String())
	n.get("/routing/v1/dht/closest/peers/" + content.String())
	for _, text := range []string{
		"30 of 30", "Joined", "of a budget of", "Refused", "Version " + n.status().Version + ", up for ", "Nearest peers", "Buckets", "The keyspace that it knows",
		"Round trips", "p95 ms", ": find-providers", ": closest",
	} {
		b.await(text)
	}
	require.GreaterOrEqual(t, evaluate[int](b, `document.querySelectorAll(".calls .scroll rect").length`), 10)
	b.fits("joined")
	require.Equal(t, 1+5, evaluate[int](b, `document.querySelectorAll(".peers tr").length`))

	// The addresses take one line until they are asked for, and then stay.
	require.Less(t, evaluate[int](b, `document.querySelector("#addresses").offsetHeight`), 40)
	evaluate[int](b, `document.querySelector("#addresses summary").click(), 0`)
	s.run(0, "provide", content.String(), "--data", "n")
	b.await("31 of 31")
	require.Contains(t, evaluate[string](b, "document.body.innerText"), n.addr)

	require.NoError(t, n.stop(syscall.SIGTERM))
	b.await("The node does not answer")
	b.askedOnlyFor(n.url + "/")
}
