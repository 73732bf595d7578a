import pytest

from torch_trpca._runtime import memory

VERSIONS = {
    2: ("memory.max", "memory.current", "anon 650\nactive_file 100\ninactive_file 50\n"),
    1: (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "active_file 7\ntotal_active_file 100\ntotal_inactive_file 50\n",
    ),
}


@pytest.mark.parametrize("version", VERSIONS)
def test_what_the_container_uses_is_not_available_unless_it_is_cache(
    version, tmp_path, monkeypatch
):
    limit, usage, counts = VERSIONS[version]
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    (tmp_path / limit).parent.mkdir(exist_ok=True)
    (tmp_path / limit).write_text("1000\n")
    assert memory.available_memory() == 1000
    (tmp_path / usage).write_text("800\n")
    (tmp_path / usage).with_name("memory.stat").write_text(counts)
    assert memory.available_memory() == 350
    (tmp_path / limit).write_text("max\n")
    assert memory.available_memory() > 1 << 20
