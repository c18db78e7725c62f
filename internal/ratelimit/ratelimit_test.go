package ratelimit

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestTakeAndDebt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := New(2, 1)
		if first, second, other := table.Take("a"), table.Take("a"), table.Take("b"); first != 0 || second != 500*time.Millisecond || other != 0 {
			t.Errorf("waits are %v, %v and %v", first, second, other)
		}
		if table.Charge("a"); table.Peek("a") != time.Second {
			t.Errorf("after a debt the wait is %v", table.Peek("a"))
		}
	})
}

func TestManyKeysStayBoundedAndResetNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := New(0.1, 1)
		table.Take("first")
		for i := range 2 * maxKeys {
			table.Take(strconv.Itoa(i))
		}
		if len(table.buckets) > maxKeys || table.Take("first") == 0 {
			t.Errorf("%d buckets; the first key waits %v", len(table.buckets), table.Peek("first"))
		}
		time.Sleep(time.Minute)
		if table.Take("new") != 0 || len(table.buckets) != 1 {
			t.Errorf("%d buckets are left after all have filled up", len(table.buckets))
		}
	})
}
