package architecture

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/tools/go/packages"
)

func TestOneThoughtToALineAndFieldsStayWithTheirOwners(t *testing.T) {
	mode := packages.NeedName | packages.NeedSyntax | packages.NeedTypes | packages.NeedTypesInfo
	loaded, err := packages.Load(&packages.Config{Mode: mode}, module+"...")
	require.NoError(t, err)
	require.Greater(t, len(loaded), len(rules))
	for _, pkg := range loaded {
		for _, file := range pkg.Syntax {
			if ast.IsGenerated(file) {
				continue
			}
			for _, breach := range checkStyle(pkg.Fset, file, pkg.TypesInfo, strings.TrimPrefix(pkg.PkgPath, module)) {
				t.Error(breach)
			}
		}
	}
}

func TestTheStyleCheckSeesEachKindOfBreach(t *testing.T) {
	for source, want := range map[string]string{
		`func f(a int) { if a++; a > 0 {} }`:                              "header",
		`func f(a int) { switch a = 1; a {} }`:                            "header",
		`func f(a, b, c bool) bool { return a || b && c }`:                "mixes",
		`type Event struct{ Yes bool }; var _ = Event{Yes: true}`:         "Yes",
		`type lookup struct{ n int }; func f(l *lookup) { l.n++ }`:        "changes the lookup",
		`type candidate struct{ n int }; func f(c candidate) { c.n = 1 }`: "changes the lookup",
	} {
		fset := token.NewFileSet()
		info := &types.Info{Uses: map[*ast.Ident]types.Object{}, Selections: map[*ast.SelectorExpr]*types.Selection{}}
		file, err := parser.ParseFile(fset, "planted.go", "package p; "+source, 0)
		require.NoError(t, err)
		_, err = new(types.Config).Check("p", fset, []*ast.File{file}, info)
		require.NoError(t, err)
		require.Contains(t, strings.Join(checkStyle(fset, file, info, "query"), "\n"), want)
	}
}

func checkStyle(fset *token.FileSet, file *ast.File, info *types.Info, pkg string) (breaches []string) {
	report := func(node ast.Node, what string) {
		breaches = append(breaches, fmt.Sprintf("%s: %s", fset.Position(node.Pos()), what))
	}
	// The journal stores and hashes the bit, whatever it means.
	ownsYes := slices.Contains([]string{"kadt", "internal/journal/digest", "internal/journal"}, pkg)
	name := filepath.Base(fset.Position(file.Pos()).Filename)
	ownsLookup := pkg != "query" || name == "lookup.go" || name == "shortlist.go"
	assigned := func(targets ...ast.Expr) {
		for _, target := range targets {
			if !ownsLookup && isFieldOfLookup(target, info) {
				report(target, "changes the lookup, which only its methods may")
			}
		}
	}
	header := func(init ast.Stmt) {
		assignment, ok := init.(*ast.AssignStmt)
		declares := ok && assignment.Tok == token.DEFINE
		if init != nil && !declares {
			report(init, "changes state in a header")
		}
	}
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.IfStmt:
			header(node.Init)
		case *ast.SwitchStmt:
			header(node.Init)
		case *ast.BinaryExpr:
			if node.Op == token.LOR && (isAnd(node.X) || isAnd(node.Y)) {
				report(node, "mixes && and ||: name the conditions")
			}
		case *ast.AssignStmt:
			assigned(node.Lhs...)
		case *ast.IncDecStmt:
			assigned(node.X)
		case *ast.Ident:
			if field, ok := info.Uses[node].(*types.Var); ok && field.IsField() && node.Name == "Yes" && !ownsYes {
				report(node, "touches Yes: use the kind's constructor or accessor")
			}
		}
		return true
	})
	return breaches
}

func isAnd(expr ast.Expr) bool {
	binary, ok := expr.(*ast.BinaryExpr)
	return ok && binary.Op == token.LAND
}

func isFieldOfLookup(expr ast.Expr, info *types.Info) bool {
	selector, ok := expr.(*ast.SelectorExpr)
	if !ok || info.Selections[selector] == nil {
		return false
	}
	owner := types.TypeString(info.Selections[selector].Recv(), func(*types.Package) string { return "" })
	return slices.Contains([]string{"lookup", "candidate", "shortlist"}, strings.TrimPrefix(owner, "*"))
}
