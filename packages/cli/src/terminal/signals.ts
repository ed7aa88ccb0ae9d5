const STOP_SIGNALS: NodeJS.Signals[] = ['SIGINT', 'SIGTERM']

/** Runs `work`, and calls `onSignal` at the first SIGINT or SIGTERM meanwhile. A second one ends the process as usual. */
export async function withStopHandler<Result>(
  onSignal: (signal: NodeJS.Signals) => void,
  work: () => Promise<Result>,
): Promise<Result> {
  const removeListeners = (): void => STOP_SIGNALS.forEach((name) => process.off(name, listener))
  const listener = (signal: NodeJS.Signals): void => {
    removeListeners()
    onSignal(signal)
  }
  for (const name of STOP_SIGNALS) process.on(name, listener)
  try {
    return await work()
  } finally {
    removeListeners()
  }
}
