"""The tables, and how a store of an older format is brought up to date.

`MIGRATIONS[n]` takes a store from format n to n + 1. A released entry never changes: add another.

    sessions        one row each, with the analysis settings and the grade
    journal         the last half minute of all devices, one row a commit, so that writing stays sequential
    sample_blocks   each session's samples, about 30 s to a row, differenced and deflated
    event_blocks    windows, beats, HRV and alarms as analysed
    gradings        artefacts and grades
    checkpoints     an open session's analysis state, which other code or models cannot use
    alarms          what people were told; a strip is read from the session's own samples
    outbox          alarm messages not yet delivered
    wearers         the roster: one row a person, with their own limits
    assignments     who wore which device, from when until when; never deleted
    watches         one row for each device that is watched

A column is named after the attribute of the record that it holds. One that its record lacks is neither read
nor overwritten, as `alarms.carried`, which only format 2 filled.

Format 3 also has room for the following, which nothing writes yet. Rows go with their session, and those
without one expire by their own time.

    backfill_blocks  samples that came after later ones were stored. A sample block can span a gap and is
                     never rewritten, so what fills the gap lies beside it. These blocks come in any order
                     and may overlap; of two values for a sample, the one that was stored first holds
    stale_results    sessions whose result was made without some backfill, from `first_index` on
    positions        where a device was. It need have no session, as a phone can report without the patch
    shifts           when a team was on duty
    added_sources    straps and boards that were added while the monitor ran
    note_versions    notes that were added after a session's end, and every new wording of any note. Rows
                     are only added, so the old text stays; the highest `number` of a note holds
    corrections      a reviewer's changes to a result, applied in the order of `number`. They name signal
                     times, not beats or episodes, and so outlast a new analysis. Undoing one keeps its row

    sessions.is_backfill  the whole session came after a later one, so it is not where its stream ended
    alarms.position       the last known, when the alarm was raised
"""

import sqlite3
from itertools import chain

APPLICATION_ID = int.from_bytes(b"PWDB")

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        """CREATE TABLE sessions (
            arrival INTEGER PRIMARY KEY,  -- gives the order, whatever the host's clock did
            id TEXT NOT NULL UNIQUE,
            device TEXT NOT NULL,
            boot TEXT NOT NULL,
            rate_hz REAL NOT NULL,
            unit TEXT NOT NULL,
            channels INTEGER NOT NULL,
            settings TEXT NOT NULL,
            first_index INTEGER NOT NULL,
            end_index INTEGER NOT NULL,
            started_at_s REAL NOT NULL,
            last_data_at_s REAL NOT NULL,
            ended_at_s REAL,
            samples_lost INTEGER NOT NULL,
            end_reason TEXT,
            grade TEXT,
            p_noisy REAL
        )""",
        "CREATE INDEX sessions_by_device ON sessions (device, arrival)",
        "CREATE INDEX sessions_by_end ON sessions (ended_at_s)",
        """CREATE TABLE sample_blocks (
            session_id TEXT NOT NULL,
            first_index INTEGER NOT NULL,
            end_index INTEGER NOT NULL,
            data BLOB NOT NULL,
            UNIQUE (session_id, end_index)
        )""",
        "CREATE TABLE journal (number INTEGER PRIMARY KEY, received_at_s REAL NOT NULL, data BLOB NOT NULL)",
        """CREATE TABLE event_blocks (
            session_id TEXT NOT NULL,
            number INTEGER NOT NULL,
            start_s REAL NOT NULL,
            end_s REAL NOT NULL,
            data BLOB NOT NULL,
            UNIQUE (session_id, number)
        )""",
        "CREATE INDEX event_blocks_by_time ON event_blocks (session_id, end_s, number, start_s)",
        """CREATE TABLE checkpoints (
            session_id TEXT PRIMARY KEY,
            next_index INTEGER NOT NULL,
            event_blocks INTEGER NOT NULL,
            data BLOB NOT NULL
        )""",
        "CREATE TABLE gradings (session_id TEXT PRIMARY KEY, data BLOB NOT NULL)",
        """CREATE TABLE alarms (
            arrival INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            device TEXT NOT NULL,
            session_id TEXT,
            kind TEXT NOT NULL,
            state TEXT NOT NULL,
            detail TEXT NOT NULL,
            start_s REAL NOT NULL,
            end_s REAL,
            raised_at_s REAL NOT NULL,
            acknowledged_at_s REAL,
            cleared_at_s REAL,
            late INTEGER NOT NULL
        )""",
        "CREATE INDEX alarms_by_device ON alarms (device, arrival)",
        "CREATE INDEX alarms_by_session ON alarms (session_id, arrival)",
        "CREATE INDEX alarms_active ON alarms (arrival) WHERE state != 'cleared' AND NOT late",
        # Rows under these ids belong to no session and are being removed, a few at a time.
        "CREATE TABLE discarded (session_id TEXT PRIMARY KEY)",
    ),
    (
        "ALTER TABLE sessions ADD COLUMN timeline JSON NOT NULL DEFAULT '[]'",
        "ALTER TABLE sessions ADD COLUMN inherited JSON NOT NULL DEFAULT '[]'",
        "ALTER TABLE sessions ADD COLUMN learned JSON NOT NULL DEFAULT '[]'",
        "ALTER TABLE checkpoints RENAME COLUMN next_index TO [index]",
        "ALTER TABLE alarms ADD COLUMN reason TEXT",
        "ALTER TABLE alarms ADD COLUMN latched INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN repeat INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN severity INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN wearer TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE alarms ADD COLUMN team TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE alarms ADD COLUMN carried JSON NOT NULL DEFAULT '[]'",
        "DROP INDEX alarms_active",
        "CREATE INDEX alarms_in_view ON alarms (arrival) WHERE state != 'cleared' OR latched",
        "CREATE TABLE outbox (key TEXT PRIMARY KEY, destination TEXT NOT NULL, record JSON NOT NULL)",
        "CREATE TABLE wearers (device TEXT PRIMARY KEY, wearer JSON NOT NULL)",
        "DELETE FROM event_blocks WHERE session_id GLOB '*-draft-*'",  # of an interrupted re-analysis
    ),
    (
        "ALTER TABLE sessions ADD COLUMN assigned_at_s REAL NOT NULL DEFAULT 0",
        "ALTER TABLE sessions ADD COLUMN watch_from_s REAL NOT NULL DEFAULT 0",
        "ALTER TABLE sessions ADD COLUMN is_backfill INTEGER NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN assigned_at_s REAL NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN watch_from_s REAL NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN watch_until_s REAL NOT NULL DEFAULT 0",
        "ALTER TABLE alarms ADD COLUMN position JSON NOT NULL DEFAULT 'null'",
        "ALTER TABLE alarms ADD COLUMN paging JSON NOT NULL DEFAULT '{}'",
        # A latched alarm may be about someone who has handed the device over, so no assignment claims it.
        """UPDATE alarms SET
            watch_from_s = start_s,
            watch_until_s = coalesce(end_s, start_s),
            assigned_at_s = CASE WHEN latched THEN -1 ELSE 0 END""",
        """CREATE TABLE assignments (
            device TEXT NOT NULL,
            from_s REAL NOT NULL,
            until_s REAL,
            wearer JSON NOT NULL,
            PRIMARY KEY (device, from_s)
        )""",
        # Until now a wearer belonged to a device. A row that is damaged must not hold up the others.
        """INSERT INTO assignments
            SELECT device, 0, NULL, CASE WHEN json_valid(wearer)
                THEN json_set(wearer, '$.id', printf('%012x', row_number() OVER (ORDER BY device)))
                ELSE wearer END
            FROM wearers""",
        "DROP TABLE wearers",
        "CREATE TABLE wearers (id TEXT PRIMARY KEY, wearer JSON NOT NULL)",
        """INSERT INTO wearers
            SELECT json_extract(wearer, '$.id'), wearer FROM assignments WHERE json_valid(wearer)""",
        "CREATE TABLE watches (device TEXT PRIMARY KEY, state JSON NOT NULL)",
        """CREATE TABLE backfill_blocks (
            number INTEGER PRIMARY KEY,
            session_id TEXT NOT NULL,
            first_index INTEGER NOT NULL,
            end_index INTEGER NOT NULL,
            received_at_s REAL NOT NULL,
            data BLOB NOT NULL
        )""",
        "CREATE INDEX backfill_blocks_by_index ON backfill_blocks (session_id, end_index, first_index)",
        "CREATE TABLE stale_results (session_id TEXT PRIMARY KEY, first_index INTEGER NOT NULL)",
        """CREATE TABLE positions (
            device TEXT NOT NULL,
            at_s REAL NOT NULL,
            session_id TEXT,
            lat REAL NOT NULL,
            lon REAL NOT NULL,
            accuracy_m REAL,
            PRIMARY KEY (device, at_s)
        )""",
        "CREATE INDEX positions_by_session ON positions (session_id, at_s)",
        """CREATE TABLE shifts (
            team TEXT NOT NULL,
            from_s REAL NOT NULL,
            until_s REAL,
            PRIMARY KEY (team, from_s)
        )""",
        "CREATE TABLE added_sources (device TEXT PRIMARY KEY, source JSON NOT NULL)",
        """CREATE TABLE note_versions (
            number INTEGER PRIMARY KEY,
            session_id TEXT NOT NULL,
            note_id TEXT NOT NULL,  -- for a note in the session's timeline, its place there
            time_s REAL NOT NULL,  -- signal time
            written_at_s REAL NOT NULL,
            text TEXT NOT NULL  -- empty if the note is withdrawn
        )""",
        "CREATE INDEX note_versions_by_session ON note_versions (session_id, number)",
        """CREATE TABLE corrections (
            number INTEGER PRIMARY KEY,
            session_id TEXT NOT NULL,
            kind TEXT NOT NULL,  -- what is corrected: a beat, an episode, or whether a stretch is usable
            start_s REAL NOT NULL,  -- signal time; for a beat, the same as the next
            end_s REAL NOT NULL,
            change JSON NOT NULL,
            made_at_s REAL NOT NULL,
            undone_at_s REAL
        )""",
        "CREATE INDEX corrections_by_session ON corrections (session_id, number)",
    ),
)


def migrate(connection: sqlite3.Connection, to_format: int | None = None) -> None:
    """From the format that it has, by default to the newest. The caller holds a transaction."""
    (found,), wanted = connection.execute("PRAGMA user_version").fetchone(), to_format or len(MIGRATIONS)
    for statement in chain(*MIGRATIONS[found:wanted]):
        connection.execute(statement)
    connection.execute(f"PRAGMA user_version = {wanted}")
