package flat

// maxPooled bounds the objects that a pool keeps after a burst.
const maxPooled = 4096

// Pool recycles objects, so that a warm step allocates nothing. Its zero value is empty.
type Pool[T any] []*T

// Take returns a zero object.
func (p *Pool[T]) Take() *T {
	last := len(*p) - 1
	if last < 0 {
		return new(T)
	}
	x := (*p)[last]
	*p = (*p)[:last]
	return x
}

// Give takes back an object to which nothing points any longer.
func (p *Pool[T]) Give(x *T) {
	var zero T
	*x = zero
	if len(*p) < maxPooled {
		*p = append(*p, x)
	}
}
