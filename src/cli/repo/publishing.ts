import { createInterface } from 'node:readline/promises';
import { type Command, Option } from 'commander';
import { TufguardError, usage } from '../../base/errors.js';
import { count, print, printJson } from '../../base/terminal.js';
import type { RequestReview } from '../../publisher/index.js';
import { RepositoryFolder } from '../../publisher/working-folder.js';
import { passphrase } from '../passphrase.js';
import { open, printPublished, type RepoFlags, stage, verb } from './verb.js';

function printReview({ changes, comparedWith, fingerprint }: RequestReview): void {
  const caveat = 'There is no repository here, so what it replaces is as the file says. A root is shown in full.';
  for (const line of changes) print(line);
  print(...(comparedWith === 'request' ? [caveat] : []), `Fingerprint: ${fingerprint}`);
}

function printCounts(signatures: RequestReview['signatures']): void {
  print(...signatures.map(({ role, signed, threshold }) => `${role}: ${signed} of ${count(threshold, 'signature')}`));
}

async function publish(flags: RepoFlags & { export?: string; signed?: string[]; server?: string }): Promise<void> {
  const publisher = await open(flags);
  const folder = new RepositoryFolder(flags.repo, { passphrase });
  const remote =
    flags.server === undefined ? undefined : (await import('../../server/remote.js')).openRemote(flags.server);
  try {
    if (flags.signed) return printPublished(flags, await folder.publishSigned(flags.signed, remote));
    if (flags.export === undefined)
      return printPublished(flags, await (remote ? folder.publishTo(remote) : folder.publish()));
    await folder.exportRequest(flags.export, remote);
  } finally {
    await remote?.close();
  }
  const review = await publisher.reviewRequest(flags.export);
  if (flags.json) return printJson({ ok: true, ...review });
  printReview(review);
  printCounts(review.signatures);
  print(`Have each key holder run "tufguard repo sign ${flags.export}", then publish their copies with --signed.`);
}

async function confirm(): Promise<void> {
  if (!process.stdin.isTTY) throw usage('Nothing was signed.', 'Review it, then add --fingerprint <hex> or --yes.');
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => lines.once('close', () => resolve('')));
  const answer = await Promise.race([lines.question('Sign this? [y/N] ').catch(() => ''), closed]);
  lines.close();
  if (!/^y(es)?$/i.test(answer.trim())) throw new TufguardError('CANCELLED', 'Nothing was signed.');
}

async function sign(file: string, flags: RepoFlags & { yes?: boolean; fingerprint?: string }): Promise<void> {
  const publisher = await open(flags);
  const review = await publisher.reviewRequest(file);
  const confirmed = flags.yes === true || flags.fingerprint !== undefined;
  if (flags.json && !confirmed) return printJson({ ok: true, signed: false, ...review });
  if (!flags.json) printReview(review);
  if (!confirmed) await confirm();
  const signatures = await publisher.signRequest(file, flags.fingerprint ?? review.fingerprint);
  if (flags.json) printJson({ ok: true, signed: true, ...review, signatures });
  else printCounts(signatures);
}

async function renew(roles: string[], flags: RepoFlags): Promise<void> {
  const renewed = await (await open(flags)).renew(roles);
  printPublished(flags, renewed);
  if (!flags.json && renewed.pruned > 0) print(`Pruned ${count(renewed.pruned, 'old file')}.`);
}

export function registerPublishing(repo: Command): void {
  verb(repo, 'publish', 'sign and write the staged changes')
    .addOption(
      new Option('--export <file>', 'write the unsigned roles to a file instead, for "repo sign"').conflicts('signed'),
    )
    .option('--signed <file...>', 'merge the signatures in copies of an exported file, and publish it')
    .option('--server <url>', 'have a tufguard server publish it, with the token in TUFGUARD_TOKEN or .npmrc')
    .action(publish);
  verb(repo, 'sign <file>', 'review an exported file, and sign it with the keys that are here')
    .option('--fingerprint <hex>', 'sign without asking, if the file has this fingerprint')
    .option('--yes', 'sign without asking')
    .action(sign);
  verb(repo, 'renew [role...]', 'sign the timestamp and whatever is due, or the named roles; then prune')
    .option('--stage', 'stage the named roles instead, for "repo publish --export" or "--server"')
    .action((roles: string[], flags: RepoFlags & { stage?: boolean }) => {
      if (!flags.stage) return renew(roles, flags);
      if (roles.length === 0) throw usage('--stage needs the name of a role.', 'Write it like "renew root --stage".');
      return stage(flags, async (publisher) => {
        for (const role of roles) await publisher.resign(role);
      });
    });
}
