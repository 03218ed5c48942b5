"""A Sphinx directive, `command-help NAME`, that shows the `--help` page of an hpxtool command.

Help text is written for a terminal, so it is never parsed as markup. The build warns about a command without a page.
"""

import inspect
import re
import textwrap

import click
from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from hpxtool.cli.main import main

PAGES = "reference/commands"
CODE = re.compile(r"(`[^`]+`|(?<![\w-])--?[A-Za-z][\w-]*)")
"""Text in backquotes, or the name of an option."""


def main_context():
    return click.Context(main, info_name="hpxtool", **main.context_settings)


def prose(text):
    """Return a paragraph of plain text, in which options are set as code."""
    paragraph = nodes.paragraph()
    for number, part in enumerate(CODE.split(" ".join(text.split()))):
        paragraph += nodes.literal(text=part.strip("`")) if number % 2 else nodes.Text(part)
    return paragraph


def code_block(text, language):
    return nodes.literal_block(text, text, language=language)


def paragraphs(text):
    """Yield the nodes of a help text. Click does not rewrap a paragraph that begins with a backspace character."""
    for paragraph in filter(str.strip, inspect.cleandoc(text or "").split("\n\n")):
        if not paragraph.lstrip().startswith("\b"):
            yield prose(paragraph)
            continue
        lines = paragraph.replace("\b", "").strip("\n").splitlines()
        if re.fullmatch(r"\s*Examples?:", lines[0]):
            del lines[0]
        block = textwrap.dedent("\n".join(lines))
        yield code_block(block, "shell" if "hpxtool " in block else "text")


def option_list(records):
    options = nodes.definition_list(classes=["command-options"])
    for usage, description in records:
        # The search splits its words at hyphens, so it finds a whole option only as an entry of the index.
        flags = re.findall(r"--[\w-]+", usage) or [usage]
        anchor = f"option-{flags[0].lstrip('-')}"
        index = addnodes.index(entries=[("single", flag, anchor, "main", None) for flag in flags])
        term = nodes.term("", "", index, nodes.literal(text=usage), ids=[anchor])
        options += nodes.definition_list_item("", term, nodes.definition("", prose(description)))
    return options


def section(title, children):
    return nodes.section("", nodes.title(text=title), *children, ids=[nodes.make_id(title)])


class CommandHelp(SphinxDirective):
    required_arguments = 1

    def run(self):
        name, parent = self.arguments[0], main_context()
        command = main.get_command(parent, name)
        if command is None:
            raise self.error(f"hpxtool has no command {name}.")
        self.env.note_reread()  # Sphinx cannot tell when the help has changed.
        context = click.Context(command, info_name=name, parent=parent)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        return [
            code_block(usage, "text"),
            *paragraphs(command.help),
            section("Examples", paragraphs(command.epilog)),
            *(section(title, [option_list(records)]) for title, records in command.help_sections(context).items()),
        ]


def check_every_command_has_a_page(_app, env):
    for name in main.list_commands(main_context()):
        if f"{PAGES}/{name}" not in env.found_docs:
            logging.getLogger(__name__).warning("The command %s needs a page: add docs/%s/%s.md.", name, PAGES, name)


def setup(app):
    app.add_directive("command-help", CommandHelp)
    app.connect("env-check-consistency", check_every_command_has_a_page)
    return {"parallel_read_safe": True}
