/** What the process that holds the lock tells its guard. Any message also shows that the holder still runs. */
export type ToGuard =
  | { type: 'run'; program: string; args: string[]; env: Record<string, string>; silenceMsMax: number }
  | { type: 'signal'; signal: NodeJS.Signals }
  | { type: 'heartbeat' }

/** How a command ended, or why it never began. */
export type Outcome =
  | { type: 'exited'; code: number | null; signal: NodeJS.Signals | null }
  | { type: 'unstartable'; code: string | undefined; message: string }
  /** The guard heard nothing from the holder for too long, and kills the command. */
  | { type: 'holderSilent' }

export type FromGuard = { type: 'ready' } | { type: 'started'; pid: number } | Outcome

/** The signals that the holder passes on to the command. They end neither the holder nor the guard. */
export const FORWARDED_SIGNALS: readonly NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT']
