// Package architecture holds the source to the rules of docs/architecture.md.
package architecture

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/tools/go/packages"
)

const module = "github.com/kadenza-dht/kadenza/"

type level int

const (
	free          level = iota
	deterministic       // no goroutine, clock or global randomness
	pure                // nor channel, lock, context, log, I/O or map order
)

type rule struct {
	level   level
	imports string
}

// The packages of internal/basic are pure, know only kadt, and may be used by all.
const basic = "internal/basic/"

var rules = map[string]rule{
	"kadt":                   {pure, ""},
	"internal/basic/backoff": {pure, "kadt"},
	"internal/basic/flat":    {pure, ""},
	"internal/basic/region":  {pure, "kadt"},
	"internal/basic/words":   {pure, ""},

	"internal/peers":               {pure, "kadt"},
	"internal/replica":             {pure, "kadt internal/replica/lifetime"},
	"internal/replica/lifetime":    {pure, "kadt"},
	"routing":                      {pure, "kadt internal/peers"},
	"internal/sends":               {pure, "kadt routing internal/peers"},
	"internal/upkeep/handon":       {pure, "kadt routing internal/peers internal/replica internal/replica/lifetime"},
	"internal/upkeep/housekeeping": {pure, "kadt routing"},
	"internal/upkeep/republish":    {pure, "kadt internal/peers internal/replica"},
	"internal/upkeep/rest":         {pure, "kadt routing internal/peers"},
	"internal/upkeep/survey":       {pure, "kadt internal/peers"},
	"internal/upkeep/withdraw":     {pure, "kadt"},
	"internal/watch":               {pure, "kadt"},
	"query":                        {pure, "kadt internal/peers internal/replica internal/replica/lifetime internal/upkeep/republish"},
	"coord/core": {pure, `kadt query routing internal/peers internal/sends internal/replica/lifetime
		internal/upkeep/handon internal/upkeep/housekeeping internal/upkeep/republish internal/upkeep/rest internal/upkeep/survey
		internal/upkeep/withdraw internal/watch`},

	"record":                  {deterministic, "kadt internal/replica/lifetime"},
	"coord/serve":             {deterministic, "kadt routing record"},
	"internal/baddisk":        {deterministic, ""},
	"internal/rawnode":        {deterministic, "kadt record internal/replica/lifetime"},
	"internal/journal":        {deterministic, "kadt coord/core internal/journal/digest"},
	"internal/journal/digest": {pure, "kadt"},
	"internal/journal/trace":  {free, "kadt"},

	"sim":        {deterministic, "kadt query routing coord/core record coord/serve sim/internal/workers internal/baddisk internal/replica internal/journal internal/journal/digest internal/rawnode"},
	"netadapter": {free, "kadt netadapter/pb"},
	"coord":      {free, "kadt routing coord/core record coord/serve netadapter internal/journal internal/journal/trace internal/rawnode"},
}

// pureImports is all that a pure package may import, besides our own.
var pureImports = strings.Fields(`
	bytes cmp container/heap crypto/sha256 encoding/binary encoding/hex errors fmt iter maps math math/bits
	math/rand/v2 net slices sort strconv strings time unicode unicode/utf8
	github.com/cespare/xxhash/v2 github.com/ipfs/go-libdht/kad github.com/ipfs/go-libdht/kad/trie
	github.com/libp2p/go-libp2p-asn-util github.com/libp2p/go-libp2p/core/peer
	github.com/multiformats/go-multiaddr github.com/multiformats/go-multiaddr/net`)

// harmless lists the only functions that may be called in packages whose others
// read the clock, draw on global randomness or do I/O.
var harmless = map[string][]string{
	"time":         {},
	"math/rand":    {},
	"crypto/rand":  {},
	"net":          {},
	"os":           {},
	"math/rand/v2": {"New", "NewPCG"},
	"fmt":          {"Errorf", "Sprint", "Sprintf", "Fprintf"},
	"context":      {"Background", "WithoutCancel"},

	"github.com/multiformats/go-multiaddr/net": {"IsPublicAddr", "IsPrivateAddr", "IsIPLoopback"},
}

func TestPurityAndImports(t *testing.T) {
	var patterns []string
	for name := range rules {
		patterns = append(patterns, module+name)
	}
	mode := packages.NeedName | packages.NeedSyntax | packages.NeedTypes | packages.NeedTypesInfo
	loaded, err := packages.Load(&packages.Config{Mode: mode}, patterns...)
	require.NoError(t, err)
	require.Len(t, loaded, len(rules))
	for _, pkg := range loaded {
		require.Empty(t, pkg.Errors)
		require.NotEmpty(t, pkg.Syntax)
		for _, file := range pkg.Syntax {
			for _, breach := range check(pkg.Fset, file, pkg.TypesInfo, rules[strings.TrimPrefix(pkg.PkgPath, module)]) {
				t.Error(breach)
			}
		}
	}
}

func TestTheCheckSeesEachKindOfBreach(t *testing.T) {
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedTypes},
		"time", "sync", "maps", "fmt", "math/rand/v2", module+"record")
	require.NoError(t, err)
	for source, want := range map[string]string{
		`func f() { go f() }`:                                                "goroutine",
		`var c chan int`:                                                     "channel",
		`import "sync"; var _ sync.Mutex`:                                    "imports sync",
		`import "time"; func f() { _ = time.Now }`:                           "uses time.Now",
		`import "fmt"; func f() { fmt.Println() }`:                           "uses fmt.Println",
		`import "math/rand/v2"; func f() { rand.IntN(2) }`:                   "uses math/rand/v2.IntN",
		`func f(m map[int]int) { for range m {} }`:                           "map order",
		`import "maps"; func f(m map[int]int) { for range maps.Keys(m) {} }`: "map order",
		`var counter int`:                                                    "package-level variable",
		`import _ "` + module + `record"`:                                    "imports " + module + "record",
	} {
		fset, info := token.NewFileSet(), &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Uses: map[*ast.Ident]types.Object{}}
		file, err := parser.ParseFile(fset, "planted.go", "package p; "+source, 0)
		require.NoError(t, err)
		_, err = (&types.Config{Importer: importer(loaded)}).Check("p", fset, []*ast.File{file}, info)
		require.NoError(t, err)
		require.Contains(t, strings.Join(check(fset, file, info, rule{level: pure}), "\n"), want)
	}
}

type importer []*packages.Package

func (loaded importer) Import(path string) (*types.Package, error) {
	return loaded[slices.IndexFunc(loaded, func(p *packages.Package) bool { return p.PkgPath == path })].Types, nil
}

func check(fset *token.FileSet, file *ast.File, info *types.Info, r rule) (breaches []string) {
	report := func(node ast.Node, what string) {
		breaches = append(breaches, fmt.Sprintf("%s: %s", fset.Position(node.Pos()), what))
	}
	for _, spec := range file.Imports {
		path := strings.Trim(spec.Path.Value, `"`)
		name, ours := strings.CutPrefix(path, module)
		allowed := strings.HasPrefix(name, basic) || slices.Contains(strings.Fields(r.imports), name)
		if (ours && !allowed) || (!ours && r.level == pure && !slices.Contains(pureImports, path)) {
			report(spec, "imports "+path)
		}
	}
	if r.level == free {
		return breaches
	}
	for _, decl := range file.Decls {
		if general, ok := decl.(*ast.GenDecl); ok && general.Tok == token.VAR && r.level == pure {
			for _, spec := range general.Specs {
				if name := spec.(*ast.ValueSpec).Names[0].Name; name != "_" && !strings.HasPrefix(name, "Err") {
					report(spec, "package-level variable")
				}
			}
		}
	}
	sorted := map[ast.Expr]bool{}
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.GoStmt:
			report(node, "starts a goroutine")
		case *ast.ChanType, *ast.SelectStmt, *ast.SendStmt:
			if r.level == pure {
				report(node, "uses a channel")
			}
		case *ast.RangeStmt:
			if _, isMap := info.TypeOf(node.X).Underlying().(*types.Map); isMap && r.level == pure {
				report(node, "depends on map order")
			}
		case *ast.CallExpr:
			switch name := types.ExprString(node.Fun); {
			case name == "slices.Sorted":
				sorted[node.Args[0]] = true
			case strings.HasPrefix(name, "maps.") && r.level == pure && !sorted[node]:
				report(node, "depends on map order")
			}
		case *ast.Ident:
			if f, ok := info.Uses[node].(*types.Func); ok && f.Pkg() != nil && f.Signature().Recv() == nil {
				if allowed, listed := harmless[f.Pkg().Path()]; listed && !slices.Contains(allowed, f.Name()) {
					report(node, "uses "+f.FullName())
				}
			}
		}
		return true
	})
	return breaches
}
