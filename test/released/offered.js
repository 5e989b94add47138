// Lists what a build offers, one line for each thing, as fixtures/format-1/offered.json has it for the first release.
import { succeeded, tufguard } from '../support/process.js';

const BUILT_IN = ['constructor', 'length', 'name', 'prototype'];

function membersOf(object, prefix) {
  if (object === null || [Object, Function, Error].some((type) => object === type || object === type.prototype))
    return [];
  const names = Object.getOwnPropertyNames(object).filter((name) => !BUILT_IN.includes(name));
  return [...names.map((name) => prefix + name), ...membersOf(Object.getPrototypeOf(object), prefix)];
}

/** Each export, with the static members (`.`) and methods (`#`) of a class, and the fields of the testing kit. */
export async function offeredExports() {
  const lines = [];
  for (const entry of ['tufguard', 'tufguard/publisher', 'tufguard/testing']) {
    for (const [name, value] of Object.entries(await import(entry))) {
      lines.push(`${entry} ${name}: ${typeof value}`);
      if (!value.prototype) continue;
      lines.push(...membersOf(value, `${entry} ${name}.`), ...membersOf(value.prototype, `${entry} ${name}#`));
    }
  }
  const { serve, TestRepository } = await import('tufguard/testing');
  const [repo, host] = [new TestRepository(), await serve()];
  await host.close();
  lines.push(...membersOf(repo, 'tufguard/testing TestRepository#'), ...membersOf(host, 'tufguard/testing TestHost#'));
  return [...new Set(lines)];
}

/** The entries of a section of `--help`, each as its term and its description. */
function section(help, title) {
  const [, body = ''] = new RegExp(`^${title}:\n((?: .*\n?)+)`, 'm').exec(help) ?? [];
  return body
    .split(/^ {2}(?=\S)/m)
    .slice(1)
    .map((entry) => entry.trim().split(/\s{2,}/))
    .map(([term, ...description]) => [term, description.join(' ')]);
}

/** Each command; each number of arguments that it takes; each flag, with `=` if it has a value; and each choice. */
export async function offeredCommands(words = []) {
  const { stdout: help } = succeeded(await tufguard([...words, '--help']));
  const command = ['tufguard', ...words].join(' ');
  const positions = /^Usage: .*/.exec(help)[0].match(/<.*?>|\[(?!options|command).*?\]/g) ?? [];
  const required = positions.filter((position) => position.startsWith('<')).length;
  const lines = [`${command} (${required} arguments)`];
  for (let count = required + 1; count <= positions.length; count++) lines.push(`${command} (${count} arguments)`);
  if (/\.\.\.|…/.test(positions.at(-1) ?? '')) lines.push(`${command} (many arguments)`);
  for (const [term, description] of section(help, 'Options')) {
    const choices = /choices: ((?:"[^"]*"(?:, )?)+)/.exec(description)?.[1].match(/[^", ]+/g) ?? [];
    for (const flag of term.match(/(?<=^|, )-[\w-]+/g).filter((name) => !['-h', '--help'].includes(name))) {
      lines.push(`${command} ${flag}${/[<[]/.test(term) ? '=' : ''}`);
      lines.push(...choices.map((choice) => `${command} ${flag}=${choice}`));
    }
  }
  const wrapped = /^ {2}tufguard (\S+\|\S+) <arguments>/m.exec(help)?.[1].split('|') ?? [];
  lines.push(...wrapped.map((manager) => `tufguard ${manager}`));
  for (const [term] of section(help, 'Commands').filter(([name]) => !name.startsWith('help ')))
    lines.push(...(await offeredCommands([...words, term.split(/[ |]/)[0]])));
  return lines;
}
