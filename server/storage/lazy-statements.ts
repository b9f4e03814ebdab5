import type { Database, Statement } from './database.js';

/** For SQL off the hot path. Each statement is prepared when it is first run. */
export class LazyStatements {
  private readonly prepared = new Map<string, Statement>();

  constructor(private readonly database: Database) {}

  /** Returns how many rows changed. */
  run(sql: string, ...values: unknown[]): number {
    return this.of(sql).run(...values).changes;
  }

  row<Row>(sql: string, ...values: unknown[]): Row {
    return this.of(sql).get(...values) as Row;
  }

  /** The first column of the first row, if there is one. */
  value<Value>(sql: string, ...values: unknown[]): Value {
    const row = this.row<object | undefined>(sql, ...values);
    return (row && Object.values(row)[0]) as Value;
  }

  /** Nothing may be written until the iterator is finished or closed. */
  iterate<Row>(sql: string, ...values: unknown[]): IterableIterator<Row> {
    return this.of(sql).iterate(...values) as IterableIterator<Row>;
  }

  private of(sql: string): Statement {
    const statement = this.prepared.get(sql) ?? this.database.prepare(sql);
    this.prepared.set(sql, statement);
    return statement;
  }
}
