package keylist

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/coord"
)

// shortest is the length below which a word among others is taken for no CID.
const shortest = 32

var (
	// inURL finds what follows /ipfs/ or ipfs://, and the first label of a subdomain gateway.
	inURL = regexp.MustCompile(`(?i)(?:^|/|:)(ip[fn]s)(?:://(?:ipfs/)?|/)([^/?#&]+)([^?#]*)|(?:^|//)([a-z0-9]+)\.(ip[fn]s)\.[^/]*([^?#]*)`)
	// likeACID is how the usual ones begin, even without their first letters. A word like that which is none has been damaged.
	likeACID = regexp.MustCompile(`(?i)^(qm[a-z0-9]{20}|baf[ykry][a-z0-9]{16}|f?01(55|70|71)1220[0-9a-f]{8}|a?f?(ybei|krei|yrei)[a-z2-7]{40}|(?-i:m[N-Za-f])[a-z0-9]{43}$)`)
	// serviceLine has a service alone, which may be quoted or an item of a list.
	serviceLine = regexp.MustCompile(`^(?:[-*] +)?["']?service:([^\s"',;]+)["']?,?$`)
	// numbered is a row of a table that begins like a comment.
	numbered = regexp.MustCompile(`^#\d[^,;\t]*[,;\t]`)
)

// role says what a word is to a list.
type role uint8

const (
	plain     role = iota
	content        // a CID, by itself or in a path or URL
	mentioned      // a CID within a longer word, such as a file's name
	identity       // a peer ID, which has the form of a CID
	name           // an IPNS name
	damaged        // it should be a CID, and is not
)

type word struct {
	role role
	text string
	hash multihash.Multihash
	// inside says that a path goes on from the CID.
	inside bool
}

func isComment(line string) bool {
	return strings.HasPrefix(line, "#") || strings.HasPrefix(line, "// ")
}

// addLine adds the keys of a line, and reports whether it has any.
func (l *List) addLine(line string, where func() string) (found bool, err error) {
	line = input.Trim(line)
	if w := whole(line); w.hash != nil {
		return true, l.addWords([]word{w}, where)
	}
	if m := serviceLine.FindStringSubmatch(line); m != nil {
		return true, l.add(coord.ServiceCID(m[1]).Hash())
	}
	words, commented := split(line)
	if commented {
		l.comments.add(where)
	}
	chosen, err := choose(words)
	if err != nil {
		return false, err
	}
	for _, w := range words {
		same := func(c word) bool { return c.text == w.text || (w.hash != nil && slices.Equal(c.hash, w.hash)) }
		if w.isKey() && !slices.ContainsFunc(chosen, same) {
			l.others.add(where)
		}
	}
	return len(chosen) > 0, l.addWords(chosen, where)
}

func (w word) isKey() bool { return w.role != plain && w.role != identity }

func (l *List) addWords(words []word, where func() string) error {
	for _, w := range words {
		var err error
		switch {
		case w.role == damaged:
			err = whyDamaged(w.text)
		case w.role == identity && (!l.TakesNames || !isPeerID(w.text)):
			if isPeerID(w.text) {
				l.identities.add(where)
			}
			err = l.add(w.hash)
		case (w.role == name || w.role == identity) && l.TakesNames:
			var id peer.ID
			id, err = input.PeerID(w.text)
			l.Names = append(l.Names, id)
		case w.role == name:
			_, err = input.CID("/ipns/" + w.text)
		default:
			err = l.add(w.hash)
		}
		if err != nil {
			return err
		}
		if w.inside {
			l.paths.add(where)
		}
	}
	return nil
}

func isPeerID(text string) bool {
	_, err := peer.Decode(text)
	return err == nil
}

func whyDamaged(text string) error {
	if strings.Count(text, "://") > 1 {
		return fmt.Errorf("%.160q has several links run together: put one on each line", text)
	}
	if len(text) == 46 && strings.EqualFold(text[:2], "Qm") && (text == strings.ToLower(text) || text == strings.ToUpper(text)) {
		return fmt.Errorf("%q is not a CID: one that begins with Qm has both cases, and this has lost them", text)
	}
	_, err := input.CID(text)
	return fmt.Errorf("%w; it may be cut short or mistyped", err)
}

// split returns the words of a line up to its comment, and says whether that has a CID. A "#"
// before the first CID begins no comment unless it begins the line, since it may be in a file's name.
func split(line string) (words []word, commented bool) {
	inComment, seen := isComment(line) && !numbered.MatchString(line), false
	for text := range strings.FieldsFuncSeq(line, isSeparator) {
		w := classify(text)
		inComment = inComment || (seen && text[0] == '#')
		switch {
		case inComment:
			commented = commented || w.role == content || w.role == mentioned
		case text != "-" && text != "*" && text != "->":
			words, seen = append(words, w), seen || w.role == content
		}
	}
	return words, commented
}

func isSeparator(r rune) bool {
	return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || strings.ContainsRune(",;|\"'`“”„‘’()[]{}<>\x1a", r)
}

// choose returns the words that a line stands for. That is its only CID, or all of them if it
// has nothing else.
func choose(words []word) ([]word, error) {
	with := func(r role) []word {
		return slices.DeleteFunc(slices.Clone(words), func(w word) bool { return w.role != r })
	}
	if about := subjects(words); about != nil {
		return about, nil
	}
	if broken := with(damaged); len(broken) > 0 {
		return broken, nil
	}
	found := with(content)
	if len(found)+len(with(name)) == len(words) {
		return words, nil
	}
	if len(found) == 0 {
		found = with(mentioned)
	}
	if len(found) == 0 {
		return with(name), nil
	}
	if i := slices.IndexFunc(found, func(w word) bool { return !slices.Equal(w.hash, found[0].hash) }); i >= 0 {
		return nil, fmt.Errorf("it has both %s and %s among other text, and does not say which is meant: keep one column, or CIDs alone", found[0].text, found[i].text)
	}
	// A column with a path says nothing new beside one with the bare CID.
	return found[max(slices.IndexFunc(found, func(w word) bool { return !w.inside }), 0):][:1], nil
}

// subjects finds the CID that a line of `ipfs add` or `ipfs pin ls` is about, or those of several
// that have been joined. What follows each is a name, which may look like anything.
func subjects(words []word) (about []word) {
	for i := 0; i+1 < len(words) && (i == 0 || about != nil); i++ {
		switch first, second := words[i], words[i+1]; {
		case first.text == "added" && second.role == content:
			about = append(about, second)
		case first.role == content && slices.Contains([]string{"recursive", "direct", "indirect"}, second.text):
			about = append(about, first)
		}
	}
	return about
}

// whole returns text as a CID in any base, or as a word without a hash.
func whole(text string) word {
	w := word{text: text}
	if len(text) > input.MaxIdentifier || (len(text) < shortest && !strings.HasPrefix(text, "baf")) {
		return w
	}
	if c, err := cid.Decode(text); err == nil {
		w.role, w.hash = content, c.Hash()
		if c.Type() == cid.Libp2pKey {
			w.role = identity
		}
	} else if hash, err := multihash.FromB58String(text); err == nil {
		w.role, w.hash = identity, hash
	}
	return w
}

func classify(text string) word {
	if w := whole(text); w.hash != nil || len(text) < 8 {
		return w
	}
	if unescaped, err := url.PathUnescape(text); err == nil {
		text = unescaped
	}
	// A folder of a disk may be called ipfs too, so each place is tried.
	var found word
	for rest := text; ; {
		m := inURL.FindStringSubmatch(rest)
		if m == nil {
			break
		}
		rest = rest[strings.Index(rest, m[0])+len(m[4])+len("ipfs"):]
		namespace, key, path := strings.ToLower(m[1]+m[5]), strings.TrimRight(m[2]+m[4], ".:"), m[3]+m[6]
		w := whole(key)
		w.inside = strings.Trim(path, "/") != ""
		switch {
		case namespace == "ipns" && found.role == plain:
			return word{role: name, text: key}
		case w.hash != nil && found.role == plain:
			w.role = content
			found = w
		case !slices.Equal(w.hash, found.hash) && w.hash != nil, w.hash == nil && likeACID.MatchString(key):
			return word{role: damaged, text: text}
		}
	}
	if found.role != plain {
		return found
	}
	return within(text)
}

// within looks for a CID among the runs of letters and digits of a word.
func within(text string) word {
	found := word{text: text}
	for run := range strings.FieldsFuncSeq(text, func(r rune) bool { return r > unicode.MaxASCII || !isLetterOrDigit(r) }) {
		before, after, _ := strings.Cut(text, run)
		w := whole(run)
		isFileName := len(after) > 1 && strings.ContainsRune("._-", rune(after[0]))
		switch {
		case w.role == content && (isFileName || strings.HasSuffix(before, "/")):
			w.role, w.inside = mentioned, strings.HasPrefix(after, "/") && len(after) > 1
		case w.role == content:
			w.inside = strings.HasPrefix(after, "/") && len(after) > 1
		case w.hash == nil && likeACID.MatchString(run):
			w.role = damaged
		default:
			continue
		}
		if found.role != plain && !slices.Equal(found.hash, w.hash) {
			return word{role: damaged, text: text} // two, run together
		}
		found = w
	}
	return found
}
