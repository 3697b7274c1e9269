import pytest

from cdlkeras.cli.main import main


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        code = main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status else out

    return run
