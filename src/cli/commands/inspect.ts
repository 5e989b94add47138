import type { Command } from 'commander';
import { dict } from '../../base/data.js';
import { TufguardError } from '../../base/errors.js';
import { splitSpec } from '../../base/npm/names.js';
import { count, print, printError, printJson } from '../../base/terminal.js';
import { attestationsOf, signersOf } from '../../guard/requirements.js';
import type { ManagerName, ProjectView } from '../../install/manager.js';
import { requireProject } from '../../project/project.js';
import { MANAGERS, requireManagers } from '../../tasks/managers.js';
import { jsonOption, managerOption } from '../options.js';

async function inspect(view: ProjectView, spec: string, json: boolean | undefined): Promise<void> {
  const { name, version, repository, target, npmSigned, published, provenance, refusal } = await view.inspect(
    ...splitSpec(spec),
  );
  const { action, rules } = view.guard.policy.ruling(name, version);
  const signed = target ?? npmSigned;
  const age = view.guard.policy.minimumAge(name, version);
  const built = provenance instanceof TufguardError ? undefined : provenance;
  const unbuilt = provenance instanceof TufguardError ? provenance : undefined;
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
    const archive = signed && { target: signed.path, length: signed.length, hashes: signed.hashes };
    return printJson({
      ok: !refusal,
      name,
      version,
      registry: repository?.url,
      archive,
      signers,
      npmKey: npmSigned?.keyid,
      published,
      minimumAge: age.ms > 0 ? age.text : undefined,
      provenance: built,
      provenanceError: unbuilt,
      attestations,
      custom,
      action,
      rules,
      refusal,
    });
  }
  const rows = [
    ['registry', repository?.url ?? 'not protected'],
    ['archive', target ? `${target.path}, ${count(target.length, 'byte')}` : (npmSigned?.path ?? 'not signed')],
    ...Object.entries(signed?.hashes ?? {}),
    ['signed by', npmSigned && `npm (${npmSigned.keyid})`],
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
    ['published', published && `${published}, ${target ? 'in the signed index' : "by the registry's word"}`],
    ['min. age', age.ms > 0 ? age.text : undefined],
    ['provenance', built ? 'verified' : (unbuilt?.message ?? (npmSigned && 'none'))],
    ['repository', built?.repository],
    ['workflow', built?.workflow],
    ['commit', built?.commit],
    ['rule', `${action} (${rules.map(({ pattern }) => `"${pattern}"`).join(', ') || 'the default'})`],
  ].filter(([, value]) => value !== undefined);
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
    .description('show who signed a version, its digests, attestations and provenance, and which rule applies')
    .argument('<package[@version]>')
    .option('--offline', 'use cached metadata, until it expires')
    .addOption(managerOption())
    .addOption(jsonOption())
    .action(run);
}
