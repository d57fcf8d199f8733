package keylist

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

const (
	// maxHeadings bounds the lines above the first CID.
	maxHeadings = 100
	// maxLine bounds a line, which may hold a whole list, and maxRow a row whose quoted cell has line breaks.
	maxLine = 64 << 20
	maxRow  = 64 << 10
)

var (
	jsonStart = regexp.MustCompile(`^\s*(\{\s*["}]|\[\s*["{\[\]])`)
	// colours are a terminal's escape sequences, and progress is the bar of `ipfs add` or `pin add`.
	colours  = regexp.MustCompile(`\x1b\[[0-9;]*[Km]`)
	progress = regexp.MustCompile(`^\s*([0-9.]+ \S*B( / [0-9.?]+|\s*$)|Fetched/Processed \d+ nodes)`)
	total    = regexp.MustCompile(`(?i)^\W*((grand |sub)?total|sum|count|\d+ (rows?|files?|items?|keys?|pins?))([\s,;:|"*]|$)`)
	// label begins a section, or a field that is about something else. failure is what a tool says when it gives up.
	label    = regexp.MustCompile(`^[-*\s]*[\pL\d _]{1,30}:(\s|$)`)
	keyLabel = regexp.MustCompile(`(?i)^[-*\s]*(cid|hash): +\S`)
	failure  = regexp.MustCompile(`^(Error|ERROR|error): `)
)

// Read adds the keys of a file, which is JSON or has them on lines. An error names the place.
func (l *List) Read(name string, file io.Reader) error {
	raw := bufio.NewReader(file)
	start, _ := raw.Peek(4) // an error comes again on the first read
	for magic, kind := range map[string]string{"PK\x03\x04": "a workbook or a zip file", "\xd0\xcf\x11\xe0": "a workbook", "\x1f\x8b": "compressed", "%PDF": "a PDF"} {
		if bytes.HasPrefix(start, []byte(magic)) {
			return fmt.Errorf("%s is %s: want text, such as CSV", name, kind)
		}
	}
	text := bufio.NewReader(input.Decoded(raw))
	if start, _ := text.Peek(64); jsonStart.Match(start) {
		return l.readJSON(name, text)
	}
	return (&table{list: l, name: name}).read(text)
}

// Add adds the keys of one argument.
func (l *List) Add(text string) error {
	where := func() string { return fmt.Sprintf("%.80q", text) }
	if classify(text).role == mentioned {
		return fmt.Errorf("%.80q is not a CID", text) // but a file's name
	}
	found, err := l.addLine(text, where)
	if err == nil && !found {
		return notACID(text)
	}
	return err
}

// table reads a file by lines.
type table struct {
	list *List
	name string
	// line is the number of the row's first line, and scanned that of the last that has been read.
	line, scanned int
	// opening is what has come of the start of JSON, and fenced says that a Markdown fence has just come before it.
	opening string
	fenced  bool
	// inProse says that fenced JSON has ended, so that the rest is text about it.
	inProse bool
	// headings holds the lines above the first CID. begun says that there has been one.
	headings []string
	begun    bool
	// refusal is what to say of the first heading, if no CID follows.
	refusal error
}

func (t *table) where() string { return fmt.Sprintf("%s, line %d", t.name, t.line) }

func (t *table) read(text io.Reader) error {
	lines := input.NewLineScanner(text, maxLine)
	var row string
	for lines.Scan() {
		t.scanned++
		if row == "" && t.opensJSON(lines.Text()) {
			if err := t.readJSON(lines); err != nil {
				return err
			}
			continue
		}
		if row == "" {
			t.line, row = t.scanned, lines.Text()
		} else {
			row += "\n" + lines.Text()
		}
		if inQuotes(row) && len(row) <= maxRow {
			continue
		}
		if err := t.take(row); err != nil {
			return err
		}
		row = ""
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s has a line over the limit of %d MiB", t.name, maxLine>>20)
	case err != nil:
		return fmt.Errorf("%s: %w", t.name, err)
	case row != "":
		return fmt.Errorf("%s: %w", t.where(), errOpenQuote)
	case !t.begun:
		return t.refusal
	default:
		return nil
	}
}

var errOpenQuote = errors.New("a quotation mark is never closed")

// inQuotes reports whether a row ends inside a quoted cell. A mark within a cell opens none.
func inQuotes(row string) (open bool) {
	if !strings.Contains(row, `"`) || strings.HasPrefix(row, "#") || strings.HasPrefix(row, "added ") {
		return false
	}
	for i := range len(row) {
		switch {
		case row[i] != '"':
		case open:
			open = false
		default:
			open = i == 0 || strings.IndexByte(",;\t\"", row[i-1]) >= 0
		}
	}
	return open
}

func (t *table) take(row string) error {
	if strings.Contains(row, "\x1b") {
		row = colours.ReplaceAllString(row, "")
	}
	switch {
	case strings.Contains(row, "\x00"):
		return fmt.Errorf("%s has zero bytes: it is no text, or UTF-16 without its mark, as `>>` in PowerShell appends; save it as UTF-8", t.where())
	case failure.MatchString(row):
		return fmt.Errorf("%s: the program that wrote the list has failed: %.160q", t.where(), row)
	}
	found, err := t.list.addLine(row, t.where)
	row = strings.TrimSpace(strings.TrimPrefix(row, "\ufeff"))
	switch {
	case inQuotes(row):
		return fmt.Errorf("%s: %w", t.where(), errOpenQuote)
	case err != nil:
		return fmt.Errorf("%s: %w", t.where(), err)
	case found:
		t.begun = true
	case isComment(row), !strings.ContainsFunc(row, isLetterOrDigit), progress.MatchString(row):
	case slices.Contains(t.headings, row): // several lists, one after another
		t.list.headings.add(t.where)
	case t.inProse, t.begun && label.MatchString(row) && !keyLabel.MatchString(row):
		t.list.headings.add(t.where)
	case t.begun && total.MatchString(row):
		t.list.totals.add(t.where)
	case t.begun:
		return fmt.Errorf("%s: %w", t.where(), notACID(row))
	case len(t.headings) == maxHeadings:
		return t.refusal
	default:
		if t.refusal == nil {
			t.refusal = fmt.Errorf("%s: %w, and none follows: want a list of CIDs, not the content itself", t.where(), notACID(row))
		}
		t.headings = append(t.headings, row)
		t.list.headings.add(t.where)
	}
	return nil
}

func isLetterOrDigit(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) }

func notACID(text string) error { return fmt.Errorf("%.80q is not a CID and holds none", text) }
