interface Event {
  atMs: number;
  serial: number;
  run: () => void;
}

const isBefore = (a: Event, b: Event): boolean =>
  a.atMs < b.atMs || (a.atMs === b.atMs && a.serial < b.serial);

/** Simulated time. Events run in order of time, and those of one moment in the order they were planned. */
export class Timeline {
  nowMs = 0;
  private readonly heap: Event[] = [];
  private serial = 0;

  get isEmpty(): boolean {
    return this.heap.length === 0;
  }

  at(atMs: number, run: () => void): void {
    const { heap } = this;
    const event = { atMs, serial: this.serial++, run };
    let index = heap.length;
    while (index > 0 && isBefore(event, heap[(index - 1) >> 1] as Event)) {
      heap[index] = heap[(index - 1) >> 1] as Event;
      index = (index - 1) >> 1;
    }
    heap[index] = event;
  }

  after(delayMs: number, run: () => void): void {
    this.at(this.nowMs + delayMs, run);
  }

  runUntil(endMs: number): void {
    for (let event = this.heap[0]; event && event.atMs <= endMs; event = this.heap[0]) {
      this.removeFirst();
      this.nowMs = event.atMs;
      event.run();
    }
    this.nowMs = endMs;
  }

  private removeFirst(): void {
    const { heap } = this;
    const last = heap.pop();
    if (!last || heap.length === 0) return;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      const right = heap[child + 1];
      if (right && isBefore(right, heap[child] as Event)) child++;
      if (isBefore(last, heap[child] as Event)) break;
      heap[index] = heap[child] as Event;
      index = child;
    }
    heap[index] = last;
  }
}
