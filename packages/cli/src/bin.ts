import { run } from './commands/program.js'
import { reportFailure } from './terminal/exit.js'

process.on('uncaughtException', (error) => process.exit(reportFailure(error)))

const exitCode = await run()
// Exits outright, as an unread stdin would keep the process alive.
process.stderr.write('', () => process.exit(exitCode))
