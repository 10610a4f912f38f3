"""Gives an earlier release's code today's private names too, so that one test can run on both."""

# Today's module, and what it was called before. Only those that such tests use are listed.
MODULES = {
    "cli/output/terminal": ["cli/telling/output"],
    "designer/designer_folder": ["designer/desk"],
    "designer/disk_sync": ["designer/disk"],
    "node/buying/client": ["node/client"],
    "node/buying/getting_offer": ["node/buying/shopping", "node/shopping"],
    "node/buying/getting_result_key": ["node/buying/redeeming", "node/redeeming"],
    "node/buying/vote_gathering": ["node/buying/ballots", "node/ballots"],
    "node/event_loop": ["lab/live/process"],
    "node/files/file_operations": ["node/files/facade"],
    "node/files/sharing/folder_watch": ["node/files/sharing/watching"],
    "node/membership/charter_publishing": ["node/membership/publishing"],
    "node/membership/wallet_restore": ["node/membership/restore", "node/restore"],
    "node/messaging/encrypted_calls": ["node/messaging/post", "node/post"],
    "node/peer_wiring": ["node/peer"],
    "node/renewing/gathering_accounts_and_closing": ["node/renewing/inquiry"],
    "node/serving_strategy": ["node/strategy"],
    "node/storage/sqlite_batched_commits": ["node/storage/database", "node/store"],
    "node/storage/wallet": ["node/wallet"],
    "node/transport/mqtt_link": ["node/transport/mqtt"],
    "protocol/encrypted_envelopes": ["protocol/sealing"],
    "protocol/ownership_at_renewal": ["protocol/ledger"],
    "protocol/public_key_text": ["protocol/cards"],
    "protocol/resend_request_topics": ["protocol/calls"],
    "protocol/server_fraud_proofs": ["protocol/fraud"],
}
CLASSES = {"Desk": "DesignerFolder", "Scribe": "CommitThread", "Store": "Database"}
ALIAS = "import sys\nimport scripnet.{} as old\nsys.modules[__name__] = old\n"


def add_todays_names(package):
    for today, earlier in MODULES.items():
        old = next((name for name in earlier if (package / f"{name}.py").exists()), None)
        if old is None:
            continue
        text = (package / f"{old}.py").read_text("utf-8")
        text += "".join(
            f"{new} = {was}\n" for was, new in CLASSES.items() if f"class {was}:" in text
        )
        (package / f"{old}.py").write_text(text, "utf-8")
        if not (alias := package / f"{today}.py").exists():
            alias.parent.mkdir(exist_ok=True)
            (alias.parent / "__init__.py").touch()
            alias.write_text(ALIAS.format(old.replace("/", ".")))
