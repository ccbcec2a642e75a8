"""Private. The database, migrations, encryption, caches and change notices."""
