"""Reading files and folders from web servers. It needs the extra `remote`, and a local run imports none of it."""
