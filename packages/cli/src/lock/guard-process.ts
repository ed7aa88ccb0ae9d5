// The parent of a locked command. It kills the command's session, itself included, once the process that holds the lock
// has ended or gone silent. It starts the command itself, so there is no moment at which the command runs unguarded.
import { spawn } from 'node:child_process'
import { FORWARDED_SIGNALS, type FromGuard, type ToGuard } from './messages.js'
import { type CommandSession, killSession, signalSession } from './session.js'

const session: CommandSession = { guardPid: process.pid }
let silence: NodeJS.Timeout | undefined

function tell(message: FromGuard): void {
  // A send fails only if the holder has ended, and `disconnect` deals with that.
  process.send?.(message, () => undefined)
}

function reportUnstartable({ code, message }: NodeJS.ErrnoException): void {
  tell({ type: 'unstartable', code, message })
}

function run({ program, args, env, silenceMsMax }: ToGuard & { type: 'run' }): void {
  silence = setTimeout(() => {
    tell({ type: 'holderSilent' })
    killSession(session)
  }, silenceMsMax)
  try {
    const command = spawn(program, args, { stdio: 'inherit', env: { ...process.env, ...env } })
    command.on('error', reportUnstartable).on('exit', (code, signal) => tell({ type: 'exited', code, signal }))
    session.commandPid = command.pid
    if (command.pid !== undefined) tell({ type: 'started', pid: command.pid })
  } catch (error) {
    reportUnstartable(error as NodeJS.ErrnoException)
  }
}

// Signals for the command's process group reach this process too. Unheard, SIGUSR1 would open Node's debugger.
for (const signal of [...FORWARDED_SIGNALS, 'SIGUSR1', 'SIGUSR2']) process.on(signal, () => undefined)
process.on('disconnect', () => killSession(session))
process.on('message', (message: ToGuard) => {
  silence?.refresh()
  if (message.type === 'run') run(message)
  if (message.type === 'signal') signalSession(session, message.signal)
})
tell({ type: 'ready' })
