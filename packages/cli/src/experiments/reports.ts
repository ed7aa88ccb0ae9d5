import { sum } from '@rangewave/protocol'
import { type LoadRun, median, paperCount, type StorageRun } from '@rangewave/sim'
import { formatNumber } from '../terminal/format.js'
import { table } from '../terminal/table.js'
import { type Panel, plot } from './plot.js'

/** The runs of one policy, one for each seed. */
export interface Outcome<Run> {
  policy: string
  runs: Run[]
}

export interface Report {
  lines: string[]
  svg: string
}

type Column<Run> = [heading: string, cell: (runs: Run[]) => string]

function whole<Run>(of: (run: Run) => number): (runs: Run[]) => string {
  return (runs) => formatNumber(median(runs.map(of)))
}

function fixed<Run>(of: (run: Run) => number): (runs: Run[]) => string {
  return (runs) => median(runs.map(of)).toFixed(2)
}

function tabulate<Run>(outcomes: Outcome<Run>[], columns: Column<Run>[]): string[] {
  const rows = outcomes.map(({ policy, runs }) => [policy, ...columns.map(([, cell]) => cell(runs))])
  return table(['POLICY', ...columns.map(([heading]) => `>${heading}`)], rows)
}

/** Draws, for each policy, the run that has the median `rank`. */
function panelsOf<Run extends { timeline: unknown[] }>(
  outcomes: Outcome<Run>[],
  rank: (run: Run) => number,
  xOf: (sample: Run['timeline'][number]) => number,
  measures: Record<string, (sample: Run['timeline'][number]) => number>,
): Panel[] {
  return Object.entries(measures).map(([title, yOf]) => ({
    title,
    lines: outcomes.map(({ policy, runs }) => {
      const timeline = runs.find((run) => rank(run) === median(runs.map(rank)))?.timeline ?? []
      return { name: policy, points: timeline.map((sample) => [xOf(sample), yOf(sample)]) }
    }),
  }))
}

export function loadReport(title: string, outcomes: Outcome<LoadRun>[]): Report {
  const lines = tabulate(outcomes, [
    ['BALANCED', (runs) => `${runs.filter(({ ending }) => ending === 'balanced').length} of ${runs.length}`],
    ['SECONDS', whole((run) => run.seconds)],
    ['OVER', whole((run) => run.overloaded)],
    ['MESSAGES', whole((run) => run.messages)],
    ['ALL SENT', whole((run) => run.counts.all)],
    ['KEYS MOVED', whole((run) => run.keysMoved)],
    ['NIX', whole((run) => run.nix)],
    ['MIG', whole((run) => run.mig)],
    ['PROBES', whole((run) => run.counts.probes)],
    ['SIDE', fixed((run) => run.sideRatio)],
    ['GINI', fixed((run) => run.gini)],
    ['MAX/MEAN', fixed((run) => run.maxOverMean)],
  ])
  const panels = panelsOf(
    outcomes,
    (run) => run.seconds,
    (sample) => sample.seconds,
    {
      'Overloaded peers': (sample) => sample.overloaded,
      'Gini coefficient of load': (sample) => sample.gini,
      'Keys moved': (sample) => sample.keysMoved,
      'Messages, as the paper counts': (sample) => sample.messages,
    },
  )
  return { lines, svg: plot(title, 'seconds', panels) }
}

export function storageReport(title: string, outcomes: Outcome<StorageRun>[]): Report {
  const lines = tabulate(outcomes, [
    ['LARGEST/SMALLEST', fixed((run) => run.ratioMax)],
    ['WORST SEED', (runs) => Math.max(...runs.map((run) => run.ratioMax)).toFixed(2)],
    ['UNSETTLED', (runs) => formatNumber(sum(runs.map((run) => run.unsettled)))],
    ['MOVED PER OP', fixed((run) => run.movedPerOperation)],
    ['KEYS MOVED', whole((run) => run.keysMoved)],
    ['NIX', whole((run) => run.nix)],
    ['MIG', whole((run) => run.mig)],
    ['MESSAGES', whole((run) => paperCount(run.counts))],
    ['ALL SENT', whole((run) => run.counts.all)],
  ])
  const panels = panelsOf(
    outcomes,
    (run) => run.ratioMax,
    (sample) => sample.operations,
    {
      'Largest over smallest': (sample) => sample.ratio,
      'Keys moved': (sample) => sample.keysMoved,
      'Largest over mean': (sample) => sample.maxOverMean,
      'Gini coefficient of size': (sample) => sample.gini,
    },
  )
  return { lines, svg: plot(title, 'operations', panels) }
}
