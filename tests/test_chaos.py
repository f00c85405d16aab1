from chaos.faults import FAULTS
from chaos.run import run


def test_three_faults_of_each_kind_lose_nothing_and_double_nothing():
    report = run(3 * len(FAULTS), seed=1)
    assert report.errors == []
    assert set(report.faults.values()) == {3}
    assert report.retries


def test_without_an_append_only_file_the_ledger_sees_a_loss():
    assert any(error.startswith("lost") for error in run(len(FAULTS), seed=1, append_only=False).errors)
