// This file imports nothing, so that it loads even where the rest of the command cannot.

export const OUT_OF_FILES = 'too many open files; raise the limit with ulimit -n, or with LimitNOFILE under systemd'

/** The command's modules are opened side by side, and never need this many files. */
const LOADING_FILES_MAX = 1024

/** Node takes a package.json that it cannot open for a missing one, and then reports a missing module. */
export function isOutOfFiles(error: unknown): boolean {
  const code = (error as NodeJS.ErrnoException | undefined)?.code
  const isMissing = code === 'ERR_MODULE_NOT_FOUND' || code === 'MODULE_NOT_FOUND'
  return code === 'EMFILE' || (isMissing && openFilesLimit() < LOADING_FILES_MAX)
}

/** Node's report gives the limit without opening a file. Windows has none. */
function openFilesLimit(): number {
  const { userLimits } = process.report.getReport() as { userLimits?: { open_files?: { soft: number | string } } }
  const soft = userLimits?.open_files?.soft
  return typeof soft === 'number' ? soft : Infinity
}
