package keylist

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"regexp"
	"strings"
)

// JSON may stand below a comment or a title, or in a fence of Markdown.

var (
	fence = regexp.MustCompile("^\\s*(```|~~~)")
	// remark is a whole line of comment, in any of the forms that people put into JSON.
	remark = regexp.MustCompile(`^\s*(#|//|/\*.*\*/\s*$)`)
	// leadingRemark is one that JSON follows on its line.
	leadingRemark = regexp.MustCompile(`^\s*/\*.*?\*/`)
)

// opensJSON is told each line, and reports whether JSON has begun with it or with a bracket just before.
func (t *table) opensJSON(line string) bool {
	line = strings.TrimSpace(leadingRemark.ReplaceAllString(line, ""))
	switch {
	case line == "", remark.MatchString(line):
	case fence.MatchString(line):
		t.opening, t.fenced = "", true
	case t.begun && !t.fenced:
	case jsonStart.MatchString(t.opening + line[:min(len(line), 64)]):
		return true
	case line == "[", line == "{":
		t.opening = line
	default:
		t.opening, t.fenced = "", false
	}
	return false
}

// readJSON reads from the present line up to a fence, or to the end.
func (t *table) readJSON(lines *bufio.Scanner) error {
	text := &jsonLines{lines: lines, scanned: &t.scanned}
	text.line.Reset(t.opening + lines.Text())
	t.opening, t.fenced, t.begun = "", false, true
	err := t.list.readJSON(fmt.Sprintf("%s, in the JSON from line %d", t.name, t.scanned), text)
	t.inProse = text.ended
	return err
}

// jsonLines is a reader of lines, without those that begin with #.
type jsonLines struct {
	lines   *bufio.Scanner
	scanned *int
	line    strings.Reader
	ended   bool
}

func (j *jsonLines) Read(p []byte) (int, error) {
	for j.line.Len() == 0 {
		if j.ended || !j.lines.Scan() {
			return 0, cmp.Or(j.lines.Err(), io.EOF)
		}
		*j.scanned++
		j.ended = fence.Match(j.lines.Bytes())
		if !j.ended && !strings.HasPrefix(strings.TrimSpace(j.lines.Text()), "#") {
			j.line.Reset("\n" + j.lines.Text())
		}
	}
	return j.line.Read(p)
}
