// This file imports nothing, so that it loads even where the rest of the command cannot.

export const OUT_OF_FILES = 'too many open files; raise the limit with ulimit -n, or with LimitNOFILE under systemd'

export function isOutOfFiles(error: unknown): boolean {
  return (error as NodeJS.ErrnoException | undefined)?.code === 'EMFILE'
}
