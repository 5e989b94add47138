import type { Command } from 'commander';
import { dict } from '../../base/data.js';
import { splitSpec } from '../../base/npm/names.js';
import { count, print, printError, printJson } from '../../base/terminal.js';
import { attestationsOf, signersOf } from '../../guard/requirements.js';
import type { ManagerName, ProjectView } from '../../install/manager.js';
import { requireProject } from '../../project/project.js';
import { MANAGERS, requireManagers } from '../../tasks/managers.js';
import { jsonOption, managerOption } from '../options.js';

async function inspect(view: ProjectView, spec: string, json: boolean | undefined): Promise<void> {
  const { name, version, repository, target, refusal } = await view.inspect(...splitSpec(spec));
  const { action, rules } = view.guard.policy.ruling(name, version);
  const signers = (repository && target ? await signersOf(repository, target) : []).map(({ role, chain }) => ({
    role,
    chain: chain.map((link) => ({
      role: link.authority.name,
      version: link.signed.version,
      threshold: link.authority.threshold,
      keyids: link.signers(),
    })),
  }));
  const attestations = [...(target ? attestationsOf(target) : [])].map(([type, { length, hashes }]) => ({
    type,
    length,
    hashes,
  }));
  const custom = Object.fromEntries(Object.entries(dict(target?.custom)).filter(([key]) => key !== 'attestations'));
  if (refusal) process.exitCode = 1;
  if (json) {
    const archive = target && { target: target.path, length: target.length, hashes: target.hashes };
    return printJson({
      ok: !refusal,
      name,
      version,
      registry: repository?.url,
      archive,
      signers,
      attestations,
      custom,
      action,
      rules,
      refusal,
    });
  }
  const rows = [
    ['registry', repository?.url ?? 'not protected'],
    ['archive', target ? `${target.path}, ${count(target.length, 'byte')}` : 'not signed'],
    ...Object.entries(target?.hashes ?? {}),
    ...signers.map(({ chain }) => [
      'signed by',
      [
        'root',
        ...chain.map(({ role, keyids }) => `${role} (${keyids.map((keyid) => keyid.slice(0, 8)).join(', ')})`),
      ].join(' → '),
    ]),
    ...attestations.map(({ type, hashes, length }) => [
      'attested',
      `${type}, sha256:${hashes.sha256}, ${count(length, 'byte')}`,
    ]),
    ...(Object.keys(custom).length > 0 ? [['custom', JSON.stringify(custom)]] : []),
    ['rule', `${action} (${rules.map(({ pattern }) => `"${pattern}"`).join(', ') || 'the default'})`],
  ];
  print(`${name}@${version}`, ...rows.map(([label = '', value]) => `  ${label.padEnd(10)} ${value}`));
  if (refusal) printError(refusal.about(`${name}@${version}`));
}

async function run(spec: string, flags: { manager?: ManagerName; offline?: boolean; json?: boolean }): Promise<void> {
  const project = requireProject(process.cwd());
  const names = requireManagers(project.dir, flags.manager);
  const isComposerName = /^[^@/]+\//.test(spec);
  const manager = names.find((name) => (name === 'composer') === isComposerName) ?? names[0];
  const view = MANAGERS[manager].view(project, { offline: flags.offline });
  await inspect(view, spec, flags.json).finally(() => view.guard.close());
}

export function register(program: Command): void {
  program
    .command('inspect')
    .description('show who signed a version, its digests and attestations, and which rule applies')
    .argument('<package[@version]>')
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .addOption(jsonOption())
    .action(run);
}
