package proptest

import (
	"flag"
	"os"
	"runtime/debug"
	"testing"

	"pgregory.net/rapid"
)

// TestMain makes the quick mode the same on every run. -rapid.seed=0 is random.
func TestMain(m *testing.M) {
	if flag.Set("rapid.seed", "1") != nil || flag.Set("rapid.checks", "250") != nil {
		os.Exit(2)
	}
	debug.SetGCPercent(400) // worlds are small and short-lived
	os.Exit(m.Run())
}

func TestMetric(t *testing.T)           { rapid.Check(t, metricLaws) }
func TestTable(t *testing.T)            { rapid.Check(t, tableMatchesModel) }
func TestAdmission(t *testing.T)        { rapid.Check(t, admissionKeepsTheRules) }
func TestSplit(t *testing.T)            { rapid.Check(t, splitHealsInOnePeriod) }
func TestLookup(t *testing.T)           { rapid.Check(t, lookupMatchesModel) }
func TestLookupFromACache(t *testing.T) { rapid.Check(t, lookupIsNotMisledByItsCache) }
func TestCore(t *testing.T)             { rapid.Check(t, coreKeepsItsContracts) }
func TestSwarm(t *testing.T)            { rapid.Check(t, swarmHeals) }
func TestValuesFollow(t *testing.T)     { rapid.Check(t, valuesLastTheirLifetime) }

func FuzzTable(f *testing.F)  { f.Fuzz(rapid.MakeFuzz(tableMatchesModel)) }
func FuzzLookup(f *testing.F) { f.Fuzz(rapid.MakeFuzz(lookupMatchesModel)) }
func FuzzCore(f *testing.F)   { f.Fuzz(rapid.MakeFuzz(coreKeepsItsContracts)) }
func FuzzSwarm(f *testing.F)  { f.Fuzz(rapid.MakeFuzz(swarmHeals)) }
