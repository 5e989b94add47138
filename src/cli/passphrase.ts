import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';
import { TufguardError } from '../base/errors.js';
import { printable } from '../base/terminal.js';
import type { PassphraseSource } from '../signing/signer.js';

function promptHidden(question: string): Promise<string> {
  // readline edits the line and restores the terminal; its echo goes nowhere.
  const output = new Writable({ write: (_chunk, _encoding, done) => done() });
  const lines = createInterface({ input: process.stdin, output, terminal: true, historySize: 0 });
  process.stderr.write(`${printable(question)}: `);
  return new Promise<string>((resolve, reject) => {
    lines.once('line', resolve).once('close', () => reject(new TufguardError('CANCELLED', 'No passphrase was given.')));
  }).finally(() => {
    lines.close();
    process.stderr.write('\n');
  });
}

async function promptNew(role: string): Promise<string> {
  const first = await promptHidden(`New passphrase for the ${role} key`);
  if (first === (await promptHidden('Repeat it'))) return first;
  throw new TufguardError('USAGE', 'The two passphrases differ.', { hint: 'Run the command again.' });
}

// Keys are unlocked side by side, and a terminal takes one question at a time.
let lastPrompt = Promise.resolve('');

const inVariable = (name: string): string => name.toUpperCase().replace(/[^A-Z0-9]/g, '_');

function fromUser(prefix: string, repository?: string, mayPrompt = (): boolean => true): PassphraseSource {
  return (role, use) => {
    // A PIN never falls back to a passphrase: a few wrong ones lock a token.
    const noun = use === 'pin' ? 'PIN' : 'passphrase';
    const suffix = prefix + noun.toUpperCase();
    const owners = [...(repository ? [`${repository}_${role}_`, `${repository}_`] : []), `${role}_`, ''];
    const names = owners.map((owner) => `TUFGUARD_${inVariable(owner)}${suffix}`);
    const value = names.map((name) => process.env[name]).find(Boolean);
    if (value) return value;
    if (!process.stdin.isTTY || !mayPrompt()) {
      const hint = `Set ${names.slice(-2).join(' or ')}, or run this in a terminal.`;
      throw new TufguardError('USAGE', `The ${role} key needs a ${use === 'new' ? 'new ' : ''}${noun}.`, { hint });
    }
    const ask = (): Promise<string> =>
      use === 'new' ? promptNew(role) : promptHidden(`Enter the ${noun} for the ${role} key`);
    return (lastPrompt = lastPrompt.then(ask));
  };
}

/** TUFGUARD_<ROLE>_PASSPHRASE, else TUFGUARD_PASSPHRASE, else a prompt. */
export const passphrase = fromUser('');
/** The one that `key passwd` changes to: TUFGUARD_NEW_PASSPHRASE. */
export const newPassphrase = fromUser('NEW_');
/** The one that a file given to `key import` has: TUFGUARD_IMPORT_PASSPHRASE. */
export const importPassphrase = fromUser('IMPORT_');
/** As `passphrase`, after TUFGUARD_<NAME>_<ROLE>_PASSPHRASE and TUFGUARD_<NAME>_PASSPHRASE for one of a server's repositories. */
export const serverPassphrase = (repository: string, mayPrompt: () => boolean): PassphraseSource =>
  fromUser('', repository, mayPrompt);
