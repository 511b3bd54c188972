"""Each public diagnostic, written once for every framework. A new one gets a module here."""
