import { createInterface } from 'node:readline/promises';
import { type Command, Option } from 'commander';
import { asTufguardError, TufguardError, usage } from '../../base/errors.js';
import { count, print, printJson } from '../../base/terminal.js';
import { type Published, Publisher, type RequestReview } from '../../publisher/index.js';
import { upload } from '../../publisher/upkeep/upload.js';
import { RepositoryFolder } from '../../publisher/working-folder.js';
import { folderOptions, open, printPublished, type RepoFlags, stage, verb } from './verb.js';

function printReview({ changes, comparedWith, fingerprint }: RequestReview): void {
  const caveat = 'There is no repository here, so what it replaces is as the file says. A root is shown in full.';
  for (const line of changes) print(line);
  print(...(comparedWith === 'request' ? [caveat] : []), `Fingerprint: ${fingerprint}`);
}

function printCounts(signatures: RequestReview['signatures']): void {
  print(...signatures.map(({ role, signed, threshold }) => `${role}: ${signed} of ${count(threshold, 'signature')}`));
}

type UploadFlags = RepoFlags & { upload?: string };

const uploadOption = (): Option =>
  new Option('--upload <s3://bucket/folder>', 'then bring this bucket up to date with public/');

/** Signs, tells what it signed, and uploads. The bucket's URL and login are checked before anything is signed. */
async function uploading(
  flags: UploadFlags,
  folder: RepositoryFolder,
  sign: () => Promise<Published & { pruned?: number }>,
): Promise<void> {
  const url = flags.upload;
  const bucket = url === undefined ? url : new (await import('../../publisher/storage/bucket.js')).Bucket(url);
  const published = await sign();
  if (!flags.json) printPublished(flags, published);
  if (!flags.json && published.pruned) print(`Pruned ${count(published.pruned, 'old file')}.`);
  const uploaded =
    bucket &&
    (await upload(folder.repository, bucket)
      .catch((cause: unknown) => {
        const { code, message, hint } = asTufguardError(cause);
        const details = ['What was signed is in the repository. The next --upload sends what is missing.'];
        throw new TufguardError(code, message, { details, hint, cause });
      })
      .finally(() => bucket.close()));
  if (flags.json) printJson({ ok: true, ...published, uploaded });
  else if (uploaded)
    print(`Uploaded ${count(uploaded.sent, 'file')} to ${uploaded.url}, and deleted ${uploaded.deleted}.`);
}

async function publish(flags: UploadFlags & { export?: string; signed?: string[] }): Promise<void> {
  const options = await folderOptions(flags);
  const publisher = await Publisher.open(flags.repo, options);
  const folder = new RepositoryFolder(flags.repo, options);
  const { signed } = flags;
  const remote =
    flags.server === undefined ? undefined : (await import('../../server/remote.js')).openRemote(flags.server);
  try {
    if (signed) return await uploading(flags, folder, () => folder.publishSigned(signed, remote));
    if (flags.export === undefined)
      return await uploading(flags, folder, () => (remote ? folder.publishTo(remote) : folder.publish()));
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

async function renew(roles: string[], flags: UploadFlags): Promise<void> {
  const options = await folderOptions(flags);
  const publisher = await Publisher.open(flags.repo, options);
  await uploading(flags, new RepositoryFolder(flags.repo, options), () => publisher.renew(roles));
}

export function registerPublishing(repo: Command): void {
  verb(repo, 'publish', 'sign and write the staged changes')
    .addOption(
      new Option('--export <file>', 'write the unsigned roles to a file instead, for "repo sign"').conflicts('signed'),
    )
    .option('--signed <file...>', 'merge the signatures in copies of an exported file, and publish it')
    .option('--server <url>', 'have a tufguard server publish it, with the token in TUFGUARD_TOKEN or .npmrc')
    .addOption(uploadOption().conflicts(['export', 'server']))
    .action(publish);
  verb(repo, 'sign <file>', 'review an exported file, and sign it with the keys that are here')
    .option('--fingerprint <hex>', 'sign without asking, if the file has this fingerprint')
    .option('--yes', 'sign without asking')
    .action(sign);
  verb(repo, 'renew [role...]', 'sign the timestamp and whatever is due, or the named roles; then prune')
    .option('--stage', 'stage the named roles instead, for "repo publish --export" or "--server"')
    .addOption(uploadOption().conflicts('stage'))
    .action((roles: string[], flags: UploadFlags & { stage?: boolean }) => {
      if (!flags.stage) return renew(roles, flags);
      if (roles.length === 0) throw usage('--stage needs the name of a role.', 'Write it like "renew root --stage".');
      return stage(flags, async (publisher) => {
        for (const role of roles) await publisher.resign(role);
      });
    });
}
