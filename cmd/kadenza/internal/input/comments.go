package input

import (
	"bufio"
	"io"
)

// WithoutComments reads JSON with spaces in the place of its // and /* */ comments, so that all else keeps its line and offset.
func WithoutComments(json io.Reader) io.Reader {
	return &commentBlanker{text: bufio.NewReader(json)}
}

type commentBlanker struct {
	text  *bufio.Reader
	place place
}

// place is where in the text a byte stands.
type place uint8

const (
	outside place = iota
	inString
	afterBackslash
	inLineComment
	openingBlock
	inBlock
	closingBlock
)

func (c *commentBlanker) Read(p []byte) (int, error) {
	for i := range p {
		b, err := c.text.ReadByte()
		if err != nil {
			return i, err
		}
		p[i] = b
		if c.isComment(b) && b != '\n' {
			p[i] = ' '
		}
	}
	return len(p), nil
}

// isComment moves past a byte.
func (c *commentBlanker) isComment(b byte) bool {
	was := c.place
	switch {
	case was == outside && b == '"', was == afterBackslash:
		c.place = inString
	case was == inString && b == '\\':
		c.place = afterBackslash
	case was == outside && b == '/' && c.nextIs('/'):
		c.place = inLineComment
	case was == outside && b == '/' && c.nextIs('*'):
		c.place = openingBlock
	case was == openingBlock:
		c.place = inBlock
	case was == inBlock && b == '*' && c.nextIs('/'):
		c.place = closingBlock
	case was == inString && b == '"', was == inLineComment && (b == '\n' || b == '\r'), was == closingBlock:
		c.place = outside
	}
	return was >= inLineComment || c.place >= inLineComment
}

func (c *commentBlanker) nextIs(b byte) bool {
	next, _ := c.text.Peek(1) // an error comes again on the next read
	return len(next) == 1 && next[0] == b
}
