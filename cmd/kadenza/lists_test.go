package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multibase"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

var one, two = cid.NewCidV1(cid.DagProtobuf, testnet.Content("one").Hash()), testnet.Content("two")

// spelled writes the two CIDs in place of $1 and $2, and in other forms.
var spelled = strings.NewReplacer(
	"$1", one.String(), "$2", two.String(), "$Qm", cid.NewCidV0(one.Hash()).String(), "$UPPER", strings.ToUpper(one.String()),
	"$36", one.Encode(multibase.MustNewEncoder(multibase.Base36)), "$64", one.Encode(multibase.MustNewEncoder(multibase.Base64pad)),
	"$peer", stranger,
).Replace

// ordinaryLists each have the two CIDs.
var ordinaryLists = map[string]string{
	"bare":                "$1\n$2",
	"other bases":         "$Qm\n$UPPER\n$36\n$64\n$2\n",
	"on one line":         "/ipfs/$1 /ipfs/$Qm /ipfs/$2\n",
	"with commas":         "$1, $2,\n",
	"comments":            "# pins of 2026\n$1 # the site\n\n// old\n$2\n",
	"pin ls":              "$Qm recursive\n$2 indirect\n",
	"pin ls --names":      "$1 recursive copy of $2\n$2 direct\n",
	"pin add":             "Fetched/Processed 12 nodes\npinned $1 recursively\npinned $2 directly\n",
	"pin remote ls":       "$1\tpinned\tsite\n$2\tqueued\t\n",
	"add":                 "added $1 photo.jpg\nadded $2 my 5\" disk, \"old\".img\n",
	"add with its bar":    " 0 B / ? [---=---]\r\x1b[2K\radded $1 a\n 1.02 KiB / 1.02 KiB [====] 100.00%\radded $2 $1.car\n",
	"ls -v":               "Hash Size Name\n$1 - img/\n$2 1024 a.txt\n",
	"files ls -l":         "img/\t$1\t0\nnotes #1.txt\t$2\t1024\n",
	"cluster pin ls":      "$1 | site | PIN | Repl. Factor: 2--3 | Allocations: [$peer] | Recursive\n$2 |  | PIN | Repl. Factor: -1\n",
	"gateways":            "https://gateway.example/ipfs/$1?filename=a\nhttps://$2.ipfs.gateway.example/#top\n",
	"schemes":             "ipfs://$1\nipfs://ipfs/$1\ndweb:/ipfs/$2/\n",
	"an escaped URL":      "https://example.com/view?u=%2Fipfs%2F$1\n<http://localhost:8080/ipfs/$2>\n",
	"files on a disk":     "/srv/ipfs/cars/$1.car\n./$2.car\n",
	"csv":                 "photo.jpg,$1,1024\nb.jpg,$2,7\n",
	"csv with a title":    "Pins of the café\n\nname,cid,size\n\"a, b\",$1,\"1,024\"\n\"two\nlines\",\"$2\",7\n,,\nTotal,,1031\n",
	"csv with a link":     "sep=;\nCID;URL\n$1;https://gateway.example/ipfs/$Qm/index.html\n$2;\n",
	"two files joined":    "name\tcid\na\t$1\nname\tcid\nb\t$2\n",
	"markdown":            "# Release\n\n| File | CID |\n|---|---|\n| a | `$1` |\n\n- [b](ipfs://$2)\n",
	"yaml":                "pins:\n  - $1\n  - cid: '$2'\n",
	"a JSON list":         `["$1", "ipfs://$2"]`,
	"pin ls as JSON":      `{"Keys":{"$1":{"Type":"recursive","Name":""},"$2":{"Type":"direct","Name":"$36"}}}`,
	"add as JSON":         `{"Name":"a","Hash":"$1","Size":"9"}` + "\n" + `{"Name":"b","Hash":"$2","Size":"9"}` + "\n",
	"a pinning service":   "{\n \"count\": 2,\n \"results\": [{\"pin\": {\"cid\": \"$1\", \"origins\": [\"/p2p/$peer\"]}}, {\"cid\": {\"/\": \"$2\"}}]\n}\n",
	"pasted from a page":  "\u200b$1\u00a0\n“$2”\n",
	"joined pins":         "$1 recursive $2 recursive\n",
	"joined adds":         "added $1 a.jpg added $2 b.jpg\n",
	"numbered rows":       "#1 Ape,$1\n#2,$2\n",
	"names like keys":     "total-recall.mp4,$1\n$2 12 bafyreport2024.txt\n",
	"sections":            "Photos:\n$1\nVideos:\n- name: b\n  cid: $2\nSize: 12\n",
	"untidy JSON":         `["$1 ", "ipfs://$2/my photo.png"]`,
	"JSON with commas":    `{"cids": "/ipfs/$1,/ipfs/$2"}`,
	"JSON rows":           `[["name", "$1"], ["x", "$2"]]`,
	"JSON below comments": "# pins\n// of 2026\n/* and\n more */\n\n[\n  \"$1\",\n  // the logo\n  \"$2\"\n]\n",
	"JSON below a title":  "<!-- pins -->\n{\"Keys\": {\"$1\": {\"Type\": \"direct\"}, \"$2\": {}}}",
	"JSON in a fence":     "```json\n[\"$1\", \"$2\"]\n```\n",
	"JSON in a README":    "# Pins\n\n- $1\n\n~~~\n{\n  \"cid\": \"$2\",\n  \"size\": 7\n}\n~~~\n\n# The end\n",
	"JSON among comments": "/* pins */ [\"$1\", /* a \"logo\" */ \"https://a.example/ipfs/$2\"] // end\n",
	"JSON with comments":  "[\"$1\", // the site\n/* old\n*/ \"$2\" /**/]\n// end",
	"JSON in an answer":   "Here they are:\n```json\n[\"$1\", \"$2\"]\n```\nHope it helps.\n",
	"a list in Python":    "# pins\n[\n  '$1',\n  '$2',\n]\n",
	"a long s":            "/ipfſ/x/ipfs/$1\n$2\n",
}

// asSaved returns a text as editors, shells and spreadsheets save it.
func asSaved(text string) map[string]string {
	saved := map[string]string{"as it is": text, "with a BOM and CRLF": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")}
	saved["UTF-16"], _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	if legacy, err := charmap.Windows1252.NewEncoder().String(text); err == nil && !strings.Contains(text, "“") {
		saved["Windows-1252 and CR"] = strings.ReplaceAll(legacy, "\n", "\r")
	}
	return saved
}

func TestOrdinaryListsGiveTheirKeysHoweverTheyWereSaved(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.serve(".kadenza")
	s.run(0, "provide", one.String(), two.String())
	for name, list := range ordinaryLists {
		for how, text := range asSaved(spelled(list)) {
			s.write("list", text)
			stdout, _ := s.run(0, "provide", "--replace", "list")
			require.Equal(t, "Added 0 keys and dropped 0. The node keeps 2.\n", stdout, "%s, %s", name, how)
		}
	}
	require.ElementsMatch(t, []string{raw(one), raw(two)}, s.kept(".kadenza"))
}

func TestAListMayNameServices(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.serve(".kadenza")
	s.run(0, "provide", "service:api", one.String())
	for _, list := range []string{"service:api\n$1\n", "$1\r\nservice:api\r\n", "keys:\n  - 'service:api'\n  - $1", `["service:api", "$1"]`} {
		stdout, _ := s.withInput(spelled(list)).run(0, "provide", "--replace")
		require.Equal(t, "Added 0 keys and dropped 0. The node keeps 2.\n", stdout, list)
	}
}

func TestWhatAListHasBesidesKeysIsSaid(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.serve(".kadenza")
	for list, want := range map[string]string{
		"$1\n/ipfs/$2/img/1.png\n":           "Took only the root's CID of 1 path into a folder, from standard input, line 2",
		"Title\ncid\n$1\n":                   "Passed over 2 lines of title, header or label, from standard input, line 1",
		"$1 # was $2\n":                      "Passed over 1 line with a CID in a comment",
		"added $1 $2\n":                      "Passed over 1 CID where a file's or a peer's name stands",
		`{"cid":"$2","allocations":["$Qm"]}`: "Passed over 1 CID where",
		"$peer\n":                            "Took 1 peer ID or IPNS name for content",
		`["$1", null, 5, "Qmbroken"]`:        "Passed over 3 entries without a CID",
		"$1,5\nTotal,5\n":                    "Passed over 1 line of totals",
	} {
		s.withInput(spelled(list)).fails(0, want, "provide")
	}
}

func TestAnAmbiguousOrDamagedListIsRefusedWithItsCauseAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.serve(".kadenza")
	for list, want := range map[string]string{
		"$2\nold,$1,new,$2\n":                                           "line 2: it has both $1 and $2",
		one.String()[:50] + "\n$2\n":                                    "cut short or mistyped",
		"$2\n" + strings.ToLower(spelled("$Qm")):                        "has lost them",
		"$1$2\n":                                                        "is not a CID",
		"$1\nnonsense\n$2\n":                                            `line 2: "nonsense" is not a CID`,
		"$1\nhttps://gateway.example/ipns/example.org/":                 "IPNS",
		"$1\n\"open,$2\n":                                               "line 2: a quotation mark is never closed",
		"# pins\n```json\n[\"$1\",\n```\n":                              "the JSON is cut off",
		"// pins\n[\"$1\" \"$2\"]":                                      "in the JSON from line 2, before byte",
		"just,a,header\n":                                               "and none follows",
		`{"Keys":{"$1":{`:                                               "the JSON is cut off",
		"name,cid\na," + one.String()[1:] + "\nb,$2\n":                  "line 2",
		"$2 " + spelled("$Qm")[1:]:                                      "cut short",
		"f01551220abcdef0123\n$2\n":                                     "cut short",
		`["` + one.String()[1:] + `", "$2"]`:                            "cut short",
		"https://a.example/ipfs/$1https://a.example/ipfs/$2":            "run together",
		"https://a.example/ipfs/$1?filename=ahttps://a.example/ipfs/$2": "run together",
		"/ipfs/$1 /ipns/$peer":                                          "IPNS",
		"$1\ntotal-recall.mp4,ERROR\n":                                  "line 2",
		"$1 recursive\nError: context canceled\n":                       "has failed",
		`{"Cid":"$1"}{"Message":"context canceled","Type":"error"}`:     "has reported an error",
		"$1\nb\x00a\x00":                                                "UTF-16",
		"PK\x03\x04$1":                                                  "is a workbook",
	} {
		s.withInput(spelled(list)).fails(2, spelled(want), "provide")
	}
	for _, missing := range []string{"missing.txt", spelled("ipfs-lists/$2.lst")} {
		s.fails(2, "nor is there a file of that name", "provide", one.String(), missing)
	}
	require.Empty(t, s.kept(".kadenza"))
}

func TestABadLineAtTheEndOfStandardInputKeepsNoKey(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.writeKeys("keys.txt", 40_000)
	piped := s.withInput(s.read("keys.txt") + "nonsense\n")
	piped.fails(2, "standard input, line 40001", append([]string{"serve", "--data", "n", "--provide", "-"}, onLoopback...)...)
	s.serve("n", "--provide", content.String(), "--provide", two.String()).await("it takes a CID", func(s api.Status) bool { return s.Kept > 0 })
	piped.fails(2, "standard input, line 40001", "provide", "--data", "n")
	require.ElementsMatch(t, []string{raw(content), raw(two)}, s.kept("n"))
}

// BenchmarkProvideAList times `kadenza provide` of 100,000 keys and of a million, each for a new node.
func BenchmarkProvideAList(b *testing.B) {
	took := map[int]time.Duration{}
	for b.Loop() {
		for _, keys := range []int{100_000, 1_000_000} {
			s := &shell{t: b, dir: b.TempDir()}
			var list bytes.Buffer
			for i := range keys {
				fmt.Fprintln(&list, testnet.Content(fmt.Sprint(i)), "recursive")
			}
			require.NoError(b, os.WriteFile(filepath.Join(s.dir, "list"), list.Bytes(), 0o600))
			n, start := s.serve(".kadenza"), time.Now()
			s.run(0, "provide", "list")
			took[keys] += time.Since(start)
			require.Equal(b, keys, n.status().Kept)
			require.NoError(b, n.stop(syscall.SIGTERM))
		}
	}
	b.ReportMetric(took[100_000].Seconds()/float64(b.N), "s/100k")
	b.ReportMetric(took[1_000_000].Seconds()/float64(b.N), "s/million")
	b.ReportMetric(float64(took[1_000_000])/float64(took[100_000]), "ratio")
}
