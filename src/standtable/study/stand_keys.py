"""The study file's keys for stands and growth-model exports."""

from standtable.study.section import Section, StudyPath


class Stands(Section):
    path: StudyPath
    id: str


class Exports(Section):
    pass
