from jaxar._sweep.config import Config

CONFIG = """replications = 2
lengths = [50]
models = [{ name = "Größe", family = "gaussian", phi = [0.5], sigma2 = 1.0 }]
estimators = [{ method = "em", family = "gaussian" }]
"""


def test_a_byte_order_mark_changes_nothing_in_a_sweep_config(tmp_path):
    for codec in ("utf-8", "utf-8-sig"):
        (tmp_path / f"{codec}.toml").write_text(CONFIG, codec)
    plain, marked = (Config.of(tmp_path / f"{codec}.toml") for codec in ("utf-8", "utf-8-sig"))
    assert marked.settings == plain.settings
    assert marked.settings["models"][0]["name"] == "Größe"
