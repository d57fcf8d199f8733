package core

// maxPooled bounds the objects that a pool keeps after a burst.
const maxPooled = 4096

// pool recycles objects, so that a warm step allocates nothing.
type pool[T remotePeer | request] []*T

func (p *pool[T]) take() *T {
	last := len(*p) - 1
	if last < 0 {
		return new(T)
	}
	x := (*p)[last]
	*p = (*p)[:last]
	return x
}

func (p *pool[T]) give(x *T) {
	var zero T
	*x = zero
	if len(*p) < maxPooled {
		*p = append(*p, x)
	}
}
