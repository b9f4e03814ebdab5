import type { OpenCommand, Order } from './open-command.js';

/** Open commands with the first in a given order on top. Each holds its own index, so any of them can leave. */
export class CommandHeap {
  private readonly items: OpenCommand[] = [];

  constructor(
    private readonly field: 'readyIndex' | 'candidateIndex',
    private readonly order: Order,
  ) {}

  get first(): OpenCommand | undefined {
    return this.items[0];
  }

  add(command: OpenCommand): void {
    this.settle(command, this.items.length);
  }

  delete(command: OpenCommand): void {
    const index = command[this.field];
    if (index < 0) return;
    command[this.field] = -1;
    const last = this.items.pop();
    if (last && last !== command) this.settle(last, index);
  }

  private settle(command: OpenCommand, start: number): void {
    const { items } = this;
    let index = start;
    while (index > 0) {
      const parent = (index - 1) >> 1;
      if (this.order(items[parent] as OpenCommand, command) < 0) break;
      this.place(items[parent] as OpenCommand, index);
      index = parent;
    }
    for (let child = 2 * index + 1; index >= start && child < items.length; child = 2 * index + 1) {
      const right = items[child + 1];
      if (right && this.order(right, items[child] as OpenCommand) < 0) child++;
      if (this.order(command, items[child] as OpenCommand) < 0) break;
      this.place(items[child] as OpenCommand, index);
      index = child;
    }
    this.place(command, index);
  }

  private place(command: OpenCommand, index: number): void {
    this.items[index] = command;
    command[this.field] = index;
  }
}
