"""Write to a terminal or a pipe in whatever encoding it has, and in the command line's terms."""

import re
import shlex
import sys

import click

from effmod.data._errors import InputError, Note

_ASCII = {
    **{"Γ": "Gamma", "τ": "tau", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf", "–": "-"},
    **{"…": "...", "│": "|", "├": "+", "└": "`"},
}
_IN_PYTHON = re.compile(r" \(in Python, (?:[^()]|\([^()]*\))*\)")
# The library's remedies, as options.
_REMEDIES = {
    "Lower the discoverer's min_sets_leaf, raise discovery_size": (
        "Lower --min-sets-leaf or raise --discovery-size (without --cross-fit)"
    ),
    "on all the sets with SubmaxTest": "on all the sets with effmod submax",
    "Lower min_sets_leaf": "Lower --min-sets-leaf",
    "subgroups_of='people'": "--subgroups-of people",
    "sampling_weight": "--weights",
    "leave out cluster": "leave out --cluster",
    "needs event,": "needs --event,",
    "With event,": "With --event,",
    "needs a horizon:": "needs --horizon:",
    "A horizon needs": "--horizon needs",
    "discovery_size=": "a discovery size of ",
    "ci_alpha is a part of alpha": "--ci-alpha is a part of --alpha",
    "alpha must lie": "--alpha must lie",
    ", as with pandas.cut, or let SubgroupDiscovery": ", or let effmod discover",
    " in exact": " in --exact",
    "lower n_controls": "lower --controls",
    'n_controls="full"': "--controls full",
    "max_set_size": "--max-set-size",
    " (sheet=)": "",
    " (encoding=)": "",
}


def for_commands(message: str) -> str:
    """A message of the library without its advice for Python."""
    message = re.sub(r"\b(scores|effect)='(\w+)'", r"--\1 \2", _IN_PYTHON.sub("", message))
    for python, option in _REMEDIES.items():
        message = message.replace(python, option)
    return message


def command_line(words: list[str], windows: bool = sys.platform == "win32") -> str:
    """The words, quoted for the shell that the user is likely to have."""
    return " ".join(map(_for_windows, words)) if windows else shlex.join(words)


def _for_windows(word: str) -> str:
    # subprocess.list2cmdline leaves & | < > and commas bare, which cmd or PowerShell would act on.
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    escaped = re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


def say(text: str, *, err: bool = False) -> None:
    """Print a text, spelling out the characters that the stream cannot encode."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    try:
        click.echo(_encodable(text, encoding), err=err)
    except BrokenPipeError:
        raise  # click exits quietly
    except OSError as error:
        raise InputError(f"Cannot print the result: {error.strerror}.") from None


def _encodable(text: str, encoding: str) -> str:
    spelled = {
        ord(c): _ASCII.get(c) or c.encode("ascii", "backslashreplace").decode()
        for c in set(text)
        if not c.encode(encoding, "ignore").decode(encoding)
    }

    def respell(found: re.Match[str]) -> str:
        # An entry that grows takes the room from its padding, to keep a table's columns in line.
        entry = found[1].translate(spelled)
        return (entry + found[2][:2]).ljust(len(found[0]))

    return re.sub(r"([^ \n]+(?: [^ \n]+)*)( *)", respell, text) if spelled else text


def reworded(note: str) -> Note:
    """A note in the command line's terms, of the same kind."""
    return Note(for_commands(note), note.kind if isinstance(note, Note) else "other")
