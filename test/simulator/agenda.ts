/** Simulated time: a heap of things to do. Ties go in the order in which they were added. */
export class Agenda {
  nowMs = 0;
  heap = [];
  added = 0;

  after(delayMs, action) {
    const { heap } = this;
    const item = { atMs: this.nowMs + delayMs, order: this.added++, action };
    let at = heap.length;
    for (; at > 0 && precedes(item, heap[(at - 1) >> 1]); at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = item;
  }

  /** Runs for a time, or until `done` holds. Returns whether it does. */
  run(durationMs, done = () => false) {
    const endMs = this.nowMs + durationMs;
    while (this.heap.length > 0 && this.heap[0].atMs <= endMs) {
      if (done()) return true;
      const { atMs, action } = this.pop();
      this.nowMs = atMs;
      action();
    }
    if (done()) return true;
    this.nowMs = endMs;
    return false;
  }

  pop() {
    const { heap } = this;
    const [first, last] = [heap[0], heap.pop()];
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (!precedes(heap[child], last)) break;
      heap[at] = heap[child];
      at = child;
    }
    if (heap.length > 0) heap[at] = last;
    return first;
  }
}

const precedes = (a, b) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
