type Operation = 'read' | 'update' | 'insert' | 'scan' | 'readModifyWrite'

export interface Mix {
  about: string
  /** They add up to 1. */
  shares: Partial<Record<Operation, number>>
  /** `zipfian` scatters its hot keys, as stock YCSB does. `range` keeps them side by side. */
  keys: 'uniform' | 'zipfian' | 'latest' | 'range'
  /** Without this, a scan reads 1 to 100 rows. */
  scanRows?: number
}

/** A to F are the core workloads of Cooper et al., "Benchmarking Cloud Serving Systems with YCSB". */
export const MIXES = {
  a: { about: 'half reads, half updates', shares: { read: 0.5, update: 0.5 }, keys: 'zipfian' },
  b: { about: '95% reads, 5% updates', shares: { read: 0.95, update: 0.05 }, keys: 'zipfian' },
  c: { about: 'reads only', shares: { read: 1 }, keys: 'zipfian' },
  d: { about: '95% reads of the latest keys, 5% inserts', shares: { read: 0.95, insert: 0.05 }, keys: 'latest' },
  e: { about: '95% short scans, 5% inserts', shares: { scan: 0.95, insert: 0.05 }, keys: 'zipfian' },
  f: { about: 'half reads, half read-modify-writes', shares: { read: 0.5, readModifyWrite: 0.5 }, keys: 'zipfian' },
  hot: {
    about: 'as b, with 90% of it on one run of 5% of the keys',
    shares: { read: 0.95, update: 0.05 },
    keys: 'range',
  },
  put: { about: 'updates of any key', shares: { update: 1 }, keys: 'uniform' },
  get: { about: 'reads of any key', shares: { read: 1 }, keys: 'uniform' },
  scan: { about: 'scans of 100 rows from any key', shares: { scan: 1 }, keys: 'uniform', scanRows: 100 },
} as const satisfies Record<string, Mix>

export type MixName = keyof typeof MIXES
