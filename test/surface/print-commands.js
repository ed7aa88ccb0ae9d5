// Preloaded into the `rangewave` command. In place of running it, prints its commands with their arguments, flags,
// choices and environment variables, one fact a line. One `--help` for each command would take ten times as long.
import { realpathSync } from 'node:fs'
import { createRequire } from 'node:module'

const { Command } = createRequire(realpathSync(process.argv[1]))('commander')

function* inputFacts(subject, { argChoices = [], envVar }) {
  yield subject
  for (const choice of argChoices) yield `${subject} takes ${choice}`
  if (envVar) yield `${subject} is also ${envVar}`
}

function* commandFacts(command, parents) {
  const subject = [...parents, command.name()].join(' ')
  yield subject
  for (const [index, argument] of command.registeredArguments.entries()) {
    yield* inputFacts(`${subject} argument ${index + 1}`, argument)
    if (!argument.required) yield `${subject} argument ${index + 1} may be left out`
  }
  for (const option of command.options) {
    for (const flag of [option.short, option.long].filter(Boolean)) {
      yield* inputFacts(`${subject} ${flag}${option.required ? ' VALUE' : ''}`, option)
    }
  }
  for (const child of command.commands) yield* commandFacts(child, [subject])
}

Command.prototype.parseAsync = function () {
  return new Promise((resolve) => process.stdout.write([...commandFacts(this, [])].join('\n'), resolve))
}
