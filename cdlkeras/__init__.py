from cdlkeras import callbacks, layers
from cdlkeras.data.dataset import Dataset
from cdlkeras.model import CDL
from cdlkeras.saving import load
