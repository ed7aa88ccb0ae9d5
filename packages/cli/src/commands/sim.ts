import type { Command } from 'commander'

/** The parent of the experiments, each of which has a file of its own. */
export function simCommand(program: Command, name: string): Command {
  const parent =
    program.commands.find((command) => command.name() === 'sim') ??
    program.command('sim').description('run the real peer code on a virtual clock, network and disk')
  return parent.command(name)
}
