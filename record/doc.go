// Package record keeps what a node stores, on a go-datastore: values and
// provider records with their expiry and quotas, the keys to republish, and the
// routing table. It is low-level: programs that embed a DHT want package coord.
//
// It starts no goroutine and reads no clock: time is passed in, and all work is
// done on the caller's goroutine. A [Store] is safe for concurrent use.
package record
