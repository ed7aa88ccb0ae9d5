import { isOutOfFiles, OUT_OF_FILES } from './terminal/open-files.js'

// Node opens many modules at once. Had these imports been static, a low limit on open files would end in a stack trace.
const { reportFailure } = await import('./terminal/exit.js').catch((error: unknown) => {
  if (!isOutOfFiles(error)) throw error
  process.stderr.write(`rangewave: ${OUT_OF_FILES}\n`)
  process.exit(2)
})
process.on('uncaughtException', (error) => process.exit(reportFailure(error)))

const { run } = await import('./commands/program.js')
const exitCode = await run()
// Exits outright, as an unread stdin would keep the process alive.
process.stderr.write('', () => process.exit(exitCode))
